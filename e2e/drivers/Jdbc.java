import java.math.BigDecimal;
import java.sql.*;
import java.time.OffsetDateTime;
import java.util.ArrayList;
import java.util.List;

/** Prints what the JDBC driver gets from the server that the PG variables name. */
public class Jdbc {
    public static void main(String[] arguments) throws Exception {
        var variables = System.getenv();
        var url = "jdbc:postgresql://%s:%s/datacache".formatted(variables.get("PGHOST"), variables.get("PGPORT"));
        try (var connection = DriverManager.getConnection(url, variables.get("PGUSER"), variables.get("PGPASSWORD"))) {
            connection.setReadOnly(true);
            connection.setTransactionIsolation(Connection.TRANSACTION_READ_UNCOMMITTED);
            browse(connection.getMetaData());
            prepare(connection);
            cancel(connection, fetchInParts(connection));
            System.out.println("valid " + connection.isValid(30));
        }
    }

    static List<String> column(ResultSet rows, String name) throws SQLException {
        var values = new ArrayList<String>();
        while (rows.next()) values.add(rows.getString(name));
        return values;
    }

    static void browse(DatabaseMetaData database) throws SQLException {
        System.out.println("schemas " + column(database.getSchemas(), "TABLE_SCHEM"));
        System.out.println("tables " + column(database.getTables(null, "public", "%", new String[] {"TABLE"}), "TABLE_NAME"));
        System.out.println("columns " + column(database.getColumns(null, "public", "sales", "%"), "COLUMN_NAME"));
        System.out.println("types " + column(database.getColumns(null, "public", "sales", "%"), "TYPE_NAME"));
        System.out.println("keys " + column(database.getPrimaryKeys(null, "public", "sales"), "COLUMN_NAME")
            + " " + column(database.getImportedKeys(null, "public", "sales"), "FK_NAME")
            + " " + column(database.getIndexInfo(null, "public", "sales", false, true), "INDEX_NAME"));
    }

    /** From the fifth run, the driver names the statement and asks for binary values. */
    static void prepare(Connection connection) throws SQLException {
        var sql = "SELECT day, count(*) + ?, day::timestamptz FROM sales WHERE day = ? AND id >= ? AND note <> ? AND day < ? GROUP BY day";
        try (var statement = connection.prepareStatement(sql)) {
            for (int run = 0; run < 7; run++) {
                statement.setBigDecimal(1, new BigDecimal("0.50"));
                statement.setDate(2, Date.valueOf("2026-12-02"));
                statement.setLong(3, 250);
                statement.setString(4, "it's");
                statement.setTimestamp(5, Timestamp.valueOf("2027-01-01 00:00:00"));
                var rows = statement.executeQuery();
                rows.next();
                var instant = rows.getObject(3, OffsetDateTime.class);
                System.out.println("prepared [%s %s %s]".formatted(rows.getDate(1), rows.getBigDecimal(2), instant));
            }
        }
    }

    static Statement fetchInParts(Connection connection) throws SQLException {
        connection.setAutoCommit(false);
        var statement = connection.createStatement();
        statement.setFetchSize(30);
        System.out.println("fetched " + column(statement.executeQuery("SELECT id FROM sales"), "id").size());
        connection.commit();
        return statement;
    }

    static void cancel(Connection connection, Statement statement) throws SQLException {
        statement.setQueryTimeout(1);
        try {
            statement.executeQuery("SELECT count(*) FROM sales a, sales b, sales c, sales d WHERE a.id + b.id + c.id + d.id = 7");
        } catch (SQLException error) {
            System.out.println("cancelled " + error.getSQLState());
        }
        connection.rollback();
    }
}
