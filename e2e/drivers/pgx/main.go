// Prints what pgx gets from the server that the PG variables name.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

const summary = `SELECT day, count(*), 4.5::float, array_agg(DISTINCT note) FROM sales
	WHERE day = $1 AND shop = ANY($2) AND note = $3 GROUP BY day LIMIT $4`
const endless = "SELECT count(*) FROM sales a, sales b, sales c, sales d WHERE a.id + b.id + c.id + d.id = 7"

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func main() {
	always := context.Background()
	connection, err := pgx.Connect(always, "")
	check(err)
	check(connection.Ping(always))
	for _, mode := range []pgx.QueryExecMode{
		pgx.QueryExecModeCacheStatement, pgx.QueryExecModeCacheDescribe, pgx.QueryExecModeDescribeExec,
		pgx.QueryExecModeExec, pgx.QueryExecModeSimpleProtocol,
	} {
		var day time.Time
		var count int64
		var number float64
		var notes []string
		asked := time.Date(2026, 12, 2, 0, 0, 0, 0, time.UTC)
		row := connection.QueryRow(always, summary, mode, asked, []int64{0, 1}, "a", 1)
		if err := row.Scan(&day, &count, &number, &notes); err != nil {
			log.Fatal(mode, ": ", err)
		}
		fmt.Println(day.Format(time.DateOnly), count, number, notes)
	}

	var sales, shops int
	batch := &pgx.Batch{}
	batch.Queue("SELECT count(*) FROM sales").QueryRow(func(row pgx.Row) error { return row.Scan(&sales) })
	batch.Queue("SELECT count(*) FROM shops").QueryRow(func(row pgx.Row) error { return row.Scan(&shops) })
	check(connection.SendBatch(always, batch).Close())
	fmt.Println("batch", sales, shops)

	go func() {
		for range time.Tick(300 * time.Millisecond) {
			check(connection.PgConn().CancelRequest(always))
		}
	}()
	var refusal *pgconn.PgError
	if _, err := connection.Exec(always, endless); errors.As(err, &refusal) {
		fmt.Println("cancelled", refusal.Code)
	}
}
