//! Runs one client's statements: queries as jobs, and the commands that drivers send around them.

use std::sync::Arc;

use datafusion::{
    arrow::datatypes::{DataType, SchemaRef},
    sql::sqlparser::{
        ast::{CloseCursor, ContextModifier, Expr, Ident, ObjectName, Reset, Set, Statement},
        dialect::{GenericDialect, PostgreSqlDialect},
    },
};
use pgwire::messages::response::TransactionStatus;
use postgres_types::Type;

use super::{
    dialect::{self, Surroundings, nodes},
    error::{Error, LIMIT_EXCEEDED, Result, UNSUPPORTED},
    login::Login,
    outcome::{Outcome, text_columns},
    parameters,
    rows::{Formats, Rows},
    variables::Variables,
};
use crate::{
    audit::Audited,
    context::{QueryOptions, random_query_id},
    job, pg_types,
    run::EXPLANATION_COLUMNS,
    service::Service,
    sql::{self, Mode},
};

/// One statement, and the text that it came in.
#[derive(Clone)]
pub struct Command {
    pub statement: Statement,
    pub text: Arc<str>,
}

impl Command {
    pub fn has_rows(&self) -> bool {
        use Statement::{Explain, Query, ShowVariable};
        matches!(
            self.statement,
            Query(_) | Explain { .. } | ShowVariable { .. }
        )
    }
}

/// Parses a text as PostgreSQL would, or else as the HTTP port does.
pub fn parse(text: &Arc<str>) -> Result<Vec<Command>> {
    if text.len() > sql::MAX_BYTES {
        let message = format!("a query may have {} KiB at most", sql::MAX_BYTES >> 10);
        return Err(Error::new(LIMIT_EXCEEDED, message));
    }
    let statements = sql::statements(text, &PostgreSqlDialect {})
        .or_else(|failure| sql::statements(text, &GenericDialect).map_err(|_| failure))
        .map_err(|failure| Error::of(failure, text))?;
    let command = |statement| Command {
        statement,
        text: text.clone(),
    };
    Ok(statements.into_iter().map(command).collect())
}

/// What a connection remembers between statements.
pub struct Session {
    service: Arc<Service>,
    login: Login,
    variables: Variables,
    /// A transaction isolates nothing. It is followed because drivers act on its status.
    pub status: TransactionStatus,
}

impl Session {
    pub fn new(service: Arc<Service>, login: Login, variables: Variables) -> Self {
        Self {
            service,
            login,
            variables,
            status: TransactionStatus::Idle,
        }
    }

    pub fn run(
        &mut self,
        command: Command,
        values: Vec<Expr>,
        formats: Formats,
    ) -> Result<Outcome> {
        let has_failed = self.status == TransactionStatus::Error;
        let tag = match &command.statement {
            Statement::Rollback {
                savepoint: Some(_), ..
            } if self.status != TransactionStatus::Idle => {
                self.status = TransactionStatus::Transaction;
                "ROLLBACK"
            }
            Statement::Rollback { chain, .. } => self.end_transaction(*chain, "ROLLBACK"),
            Statement::Commit { chain, .. } if has_failed => {
                self.end_transaction(*chain, "ROLLBACK")
            }
            Statement::Commit { chain, .. } => self.end_transaction(*chain, "COMMIT"),
            _ if has_failed => {
                let message = "the transaction has failed, so statements are refused until it ends";
                return Err(Error::new("25P02", message));
            }
            Statement::StartTransaction { .. } => {
                self.status = TransactionStatus::Transaction;
                "BEGIN"
            }
            // Pools send these when a connection comes back.
            Statement::Close {
                cursor: CloseCursor::All,
            } => "CLOSE CURSOR ALL",
            Statement::UNLISTEN { .. } => "UNLISTEN",
            Statement::Savepoint { .. } => "SAVEPOINT",
            Statement::ReleaseSavepoint { .. } => "RELEASE",
            Statement::Deallocate { .. } => "DEALLOCATE",
            Statement::Discard { .. } => {
                self.variables.reset_all();
                "DISCARD ALL"
            }
            Statement::Reset(reset) => {
                match &reset.reset {
                    Reset::ALL => self.variables.reset_all(),
                    Reset::ConfigurationParameter(name) => {
                        self.variables.set(&dotted(name), None, false)?
                    }
                }
                "RESET"
            }
            Statement::Set(set) => {
                self.set(set)?;
                "SET"
            }
            Statement::ShowVariable { variable } => {
                let name = shown_variable(variable);
                return Ok(Outcome::shown(&name, self.variables.show(&name)?));
            }
            _ => {
                return self.start(
                    command,
                    values.into_iter().map(Some).collect(),
                    formats,
                    None,
                );
            }
        };
        Ok(Outcome::done(tag))
    }

    fn end_transaction(&mut self, begins_another: bool, tag: &'static str) -> &'static str {
        self.variables.end_transaction();
        self.status = match begins_another {
            true => TransactionStatus::Transaction,
            false => TransactionStatus::Idle,
        };
        tag
    }

    fn set(&mut self, set: &Set) -> Result<()> {
        let (name, values, is_local) = match set {
            Set::SingleAssignment {
                scope,
                variable,
                values,
                ..
            } => (
                dotted(variable),
                &values[..],
                *scope == Some(ContextModifier::Local),
            ),
            Set::SetTimeZone { local, value } => {
                ("timezone".into(), std::slice::from_ref(value), *local)
            }
            Set::SetNames { charset_name, .. } => {
                return self
                    .variables
                    .set("client_encoding", Some(&charset_name.value), false);
            }
            Set::SetTransaction { snapshot: None, .. } => return Ok(()),
            _ => return Err(Error::new(UNSUPPORTED, "this kind of SET is not supported")),
        };
        let word =
            |value: &Expr| nodes::text_of(value).map_or_else(|| value.to_string(), Into::into);
        let value = values.iter().map(word).collect::<Vec<_>>().join(", ");
        let value = Some(&*value).filter(|value| !value.eq_ignore_ascii_case("default"));
        if is_local && self.status == TransactionStatus::Idle {
            // Outside a transaction it is only checked.
            return self.variables.clone().set(&name, value, true);
        }
        self.variables.set(&name, value, is_local)
    }

    /// Starts a query as the session's client is now. With a mode, the query is only planned.
    fn start(
        &self,
        command: Command,
        values: Vec<Option<Expr>>,
        formats: Formats,
        mode: Option<Mode>,
    ) -> Result<Outcome> {
        let Command { statement, text } = command;
        let settings = self.service.settings.load_full();
        let caller = self.login.caller(&settings)?;
        let id = random_query_id();
        let mut audited = Audited::new(&settings, Some(self.login.from));
        audited.note_caller(&caller);
        audited.note_query(&id, &text);
        let variables = self.variables.clone();
        let mut options = QueryOptions::new(settings.clone(), caller, id, variables.populate());
        options.is_postgres = true;
        if !variables.uses_cache() {
            options.bypass = Some("datacache.cache is off");
        }
        let longest = self.service.query_timeout;
        let time_limit = variables
            .statement_timeout()
            .map_or(longest, |own| own.min(longest));
        let user = self.login.user.clone();
        let parse = move || {
            let mut parsed = sql::check(statement)?;
            parsed.mode = mode.unwrap_or(parsed.mode);
            let surroundings = Surroundings {
                user: &user,
                variables: &variables,
                tables: &settings.cache.spec.tables,
            };
            dialect::adapt(parsed.statement_mut(), &values, &surroundings);
            Ok(parsed)
        };
        match job::start::<Rows>(&self.service, options, parse, formats, time_limit) {
            Ok(running) => Ok(Outcome::running(running, audited, text)),
            Err(failure) => {
                audited.note_status(failure.status);
                Err(Error::of(failure, &text))
            }
        }
    }

    async fn plan(
        &self,
        command: Command,
        values: Vec<Option<Expr>>,
        mode: Mode,
    ) -> Result<Option<SchemaRef>> {
        let mut outcome = self.start(command, values, Formats::default(), Some(mode))?;
        outcome.fill().await?;
        Ok(outcome.schema)
    }

    /// Gives each parameter of unknown type the type that the query has for it, or else text.
    pub async fn infer_types(&self, mut command: Command, types: &[Type]) -> Result<Vec<Type>> {
        let is_known = |of: &&Type| **of != Type::UNKNOWN;
        if types.iter().all(|of| is_known(&of)) {
            return Ok(types.into());
        }
        let counts = dialect::row_counts(&mut command.statement);
        let lists = dialect::unwrap_lists(&mut command.statement);
        let null = |(of, number)| {
            Some(of)
                .filter(is_known)
                .filter(|_| !lists.contains(&number))
        };
        let values = types
            .iter()
            .zip(1..)
            .map(null)
            .map(|of| of.map(parameters::typed_null));
        let values = values.collect();
        let inferred = self.plan(command, values, Mode::Parameters).await?;
        let settle = |(given, number): (&Type, usize)| {
            let field = inferred
                .as_ref()
                .and_then(|all| all.field_with_name(&format!("${number}")).ok());
            let found = pg_types::of(field.map_or(&DataType::Null, |field| field.data_type()));
            match lists.contains(&number) {
                _ if is_known(&given) => given.clone(),
                _ if counts.contains(&number) => Type::INT8,
                true => pg_types::array_of(&found),
                false => found,
            }
        };
        Ok(types.iter().zip(1..).map(settle).collect())
    }

    /// Returns the columns of a statement's result, if it has one.
    pub async fn columns(&self, command: Command, types: &[Type]) -> Result<Option<SchemaRef>> {
        match &command.statement {
            Statement::Query(_) => {
                let values = types.iter().map(parameters::typed_null).map(Some).collect();
                self.plan(command, values, Mode::Columns).await
            }
            Statement::Explain { .. } => Ok(Some(text_columns(&EXPLANATION_COLUMNS))),
            Statement::ShowVariable { variable } => {
                Ok(Some(text_columns(&[&shown_variable(variable)])))
            }
            _ => Ok(None),
        }
    }
}

fn dotted(name: &ObjectName) -> String {
    let parts = name.0.iter().filter_map(|part| part.as_ident());
    parts.map(nodes::folded).collect::<Vec<_>>().join(".")
}

fn shown_variable(words: &[Ident]) -> String {
    let name = words
        .iter()
        .map(nodes::folded)
        .collect::<Vec<_>>()
        .join(".");
    match &*name {
        "time.zone" => "timezone".into(),
        "transaction.isolation.level" => "transaction_isolation".into(),
        _ => name,
    }
}
