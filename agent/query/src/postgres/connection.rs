//! The simple and the extended query protocol, from a login to the end of the connection.

use std::{mem, sync::Arc, time::Duration};

use datafusion::{
    arrow::datatypes::SchemaRef,
    sql::sqlparser::ast::{CloseCursor, Expr, Statement},
};
use pgwire::messages::{
    PgWireBackendMessage as Reply, PgWireFrontendMessage as Request,
    data::{NoData, ParameterDescription},
    extendedquery::{Bind, BindComplete, CloseComplete, ParseComplete, PortalSuspended},
    response::{CommandComplete, EmptyQueryResponse, ReadyForQuery, TransactionStatus},
};
use postgres_types::Type;
use tokio::{sync::Notify, time::sleep};
use tokio_util::sync::CancellationToken;

use super::{
    dialect::nodes::folded,
    error::{CANCELLED, Error, PROTOCOL_VIOLATION, Result, UNSUPPORTED},
    outcome::Outcome,
    prepared::{Portal, Stage, Store},
    rows::{self, Formats},
    session::{self, Command, Session},
    wire::Wire,
};
use crate::pg_types;

const IDLE_TIMEOUT: Duration = Duration::from_secs(3600);
/// Describe and Close have this byte for a statement, and another for a portal.
const STATEMENT: u8 = b'S';

/// A client that has logged in.
pub struct Connection {
    link: Link,
    session: Session,
    store: Store,
    closing: CancellationToken,
}

/// The ways in which a client reaches its connection.
struct Link {
    wire: Wire,
    cancel: Arc<Notify>,
}

fn cancelled() -> Error {
    Error::new(CANCELLED, "canceling statement due to user request")
}

impl Link {
    /// Does some work, unless the client cancels it or hangs up first.
    async fn attend<T>(&mut self, work: impl Future<Output = Result<T>>) -> Result<T> {
        tokio::select! {
            outcome = work => outcome,
            error = self.wire.closed() => Err(error),
            () = self.cancel.notified() => Err(cancelled()),
        }
    }

    async fn describe(&mut self, columns: Option<&SchemaRef>, formats: &Formats) -> Result<()> {
        let reply = match columns {
            Some(columns) => Reply::RowDescription(rows::describe(columns, formats)),
            None => Reply::NoData(NoData::new()),
        };
        self.wire.send(reply).await
    }

    /// Sends up to `limit` rows, and then says whether more are to come.
    async fn send_rows(&mut self, outcome: &mut Outcome, limit: usize) -> Result<()> {
        let Self { wire, cancel } = self;
        let send = async {
            let mut sent = 0;
            while sent < limit {
                if outcome.rows.is_empty() {
                    tokio::select! {
                        filled = outcome.fill() => filled?,
                        error = wire.closed() => return Err(error),
                    }
                }
                let Some(row) = outcome.rows.pop_front() else {
                    let tag = outcome
                        .tag
                        .map_or_else(|| format!("SELECT {sent}"), Into::into);
                    return Ok(Reply::CommandComplete(CommandComplete::new(tag)));
                };
                wire.send(Reply::DataRow(row)).await?;
                sent += 1;
            }
            Ok(Reply::PortalSuspended(PortalSuspended::new()))
        };
        let last = tokio::select! {
            last = send => last?,
            () = cancel.notified() => return Err(cancelled()),
        };
        wire.send(last).await
    }
}

impl Connection {
    pub fn new(
        wire: Wire,
        session: Session,
        cancel: Arc<Notify>,
        closing: CancellationToken,
    ) -> Self {
        Self {
            link: Link { wire, cancel },
            session,
            store: Store::default(),
            closing,
        }
    }

    pub async fn run(mut self) {
        if let Err(error) = self.converse().await {
            self.store.portals.clear();
            self.link.wire.refuse(error).await;
        }
    }

    /// Answers messages until the client says goodbye. An error ends the connection.
    async fn converse(&mut self) -> Result<()> {
        let mut is_ready = true;
        // After an error in the extended protocol, all messages up to the next Sync are dropped.
        let mut is_skipping = false;
        loop {
            let request = tokio::select! {
                biased;
                () = self.closing.cancelled(), if is_ready && self.store.portals.is_empty() => {
                    return Err(Error::fatal("57P01", "the server is stopping"));
                }
                request = self.link.wire.receive() => request?,
                () = sleep(IDLE_TIMEOUT) => {
                    let message = format!("the connection has been idle for {IDLE_TIMEOUT:?}");
                    return Err(Error::fatal("57P05", message));
                }
            };
            is_ready = matches!(request, Request::Sync(_))
                || matches!(request, Request::Query(_)) && !is_skipping;
            let answered = match request {
                Request::Terminate(_) => return Ok(()),
                _ if is_skipping => Ok(()),
                request => self.answer(request).await,
            };
            match answered {
                Ok(()) => {}
                Err(error) if error.is_fatal => return Err(error),
                Err(error) => {
                    is_skipping = true;
                    self.session.status = self.session.status.to_error_state();
                    self.link.wire.send(error.into_message()).await?;
                    self.link.wire.flush().await?;
                }
            }
            if is_ready {
                is_skipping = false;
                self.say_ready().await?;
            }
        }
    }

    async fn say_ready(&mut self) -> Result<()> {
        let status = self.session.status;
        if status != TransactionStatus::Transaction {
            self.store.portals.clear();
        }
        let wire = &mut self.link.wire;
        wire.send(Reply::ReadyForQuery(ReadyForQuery::new(status)))
            .await?;
        wire.flush().await
    }

    async fn answer(&mut self, request: Request) -> Result<()> {
        let reply = match request {
            Request::Query(query) => return self.run_text(query.query.into()).await,
            Request::Parse(parse) => {
                self.store.prepare(parse)?;
                Reply::ParseComplete(ParseComplete::new())
            }
            Request::Bind(bind) => {
                self.settle_types(&bind).await?;
                self.store.bind(bind)?;
                Reply::BindComplete(BindComplete::new())
            }
            Request::Describe(describe) => {
                let name = describe.name.unwrap_or_default();
                return match describe.target_type {
                    STATEMENT => self.describe_statement(&name).await,
                    _ => self.describe_portal(name).await,
                };
            }
            Request::Execute(execute) => {
                let limit = usize::try_from(execute.max_rows)
                    .ok()
                    .filter(|&rows| rows > 0);
                return self
                    .execute(
                        execute.name.unwrap_or_default(),
                        limit.unwrap_or(usize::MAX),
                    )
                    .await;
            }
            Request::Close(close) => {
                let name = close.name.unwrap_or_default();
                match close.target_type {
                    STATEMENT => drop(self.store.statements.remove(&name)),
                    _ => drop(self.store.portals.remove(&name)),
                }
                Reply::CloseComplete(CloseComplete::new())
            }
            Request::Flush(_) => return self.link.wire.flush().await,
            Request::Sync(_) => return Ok(()),
            _ => {
                return Err(Error::fatal(
                    PROTOCOL_VIOLATION,
                    "this message is not expected",
                ));
            }
        };
        self.link.wire.send(reply).await
    }

    async fn run_text(&mut self, text: Arc<str>) -> Result<()> {
        let commands = session::parse(&text)?;
        if commands.is_empty() {
            return self.send_empty().await;
        }
        for command in commands {
            let formats = Formats::default();
            let mut outcome = self.begin(command, Vec::new(), formats.clone()).await?;
            if outcome.schema.is_some() {
                self.link
                    .describe(outcome.schema.as_ref(), &formats)
                    .await?;
            }
            self.link.send_rows(&mut outcome, usize::MAX).await?;
        }
        Ok(())
    }

    async fn send_empty(&mut self) -> Result<()> {
        let reply = Reply::EmptyQueryResponse(EmptyQueryResponse::new());
        self.link.wire.send(reply).await
    }

    /// Runs a statement until its columns are known.
    async fn begin(
        &mut self,
        command: Command,
        values: Vec<Expr>,
        formats: Formats,
    ) -> Result<Outcome> {
        let statements = &mut self.store.statements;
        match &command.statement {
            Statement::Deallocate { name, .. } if folded(name) != "all" => {
                drop(statements.remove(&folded(name)))
            }
            Statement::Deallocate { .. } | Statement::Discard { .. } => statements.clear(),
            Statement::Close {
                cursor: CloseCursor::All,
            } => self.store.portals.clear(),
            _ => {}
        }
        let mut outcome = self.session.run(command, values, formats)?;
        self.link.attend(outcome.fill()).await?;
        Ok(outcome)
    }

    async fn settle_types(&mut self, bind: &Bind) -> Result<()> {
        let prepared = self
            .store
            .statement(bind.statement_name.as_deref().unwrap_or_default())?;
        let ambiguous = prepared.ambiguous(bind);
        if !ambiguous.is_empty()
            && let Some(command) = prepared.command()?
        {
            let inferring = self.session.infer_types(command, &prepared.types);
            let inferred = self.link.attend(inferring).await?;
            for index in ambiguous {
                prepared.types[index] = inferred[index].clone();
            }
        }
        Ok(())
    }

    async fn describe_statement(&mut self, name: &str) -> Result<()> {
        let prepared = self.store.statement(name)?;
        if let Some(command) = prepared.command()? {
            let inferring = self.session.infer_types(command.clone(), &prepared.types);
            prepared.types = self.link.attend(inferring).await?;
            prepared.columns = self
                .link
                .attend(self.session.columns(command, &prepared.types))
                .await?;
        }
        let types = ParameterDescription::new(prepared.types.iter().map(Type::oid).collect());
        self.link
            .wire
            .send(Reply::ParameterDescription(types))
            .await?;
        self.link
            .describe(prepared.columns.as_ref(), &Formats::default())
            .await
    }

    /// A query begins here already, as planning it twice would cost more than most queries do.
    async fn describe_portal(&mut self, name: String) -> Result<()> {
        let mut portal = self.store.take_portal(&name)?;
        if matches!(&portal.stage, Stage::Bound(command, _) if command.has_rows()) {
            self.advance(&mut portal).await?;
        }
        let columns = match &portal.stage {
            Stage::Begun(outcome) => outcome.schema.as_ref(),
            _ => None,
        };
        self.link.describe(columns, &portal.formats).await?;
        self.store.portals.insert(name, portal);
        Ok(())
    }

    async fn execute(&mut self, name: String, limit: usize) -> Result<()> {
        let mut portal = self.store.take_portal(&name)?;
        self.advance(&mut portal).await?;
        match &mut portal.stage {
            Stage::Begun(outcome) => self.link.send_rows(outcome, limit).await?,
            _ => self.send_empty().await?,
        }
        self.store.portals.insert(name, portal);
        Ok(())
    }

    /// Begins a portal's statement, unless it has begun.
    async fn advance(&mut self, portal: &mut Portal) -> Result<()> {
        portal.stage = match mem::replace(&mut portal.stage, Stage::Empty) {
            Stage::Bound(command, values) => {
                let outcome = self.begin(*command, values, portal.formats.clone()).await?;
                let promised = portal.promised_columns.as_ref();
                // The client would read the values as other types than they have.
                if promised.is_some_and(|promised| {
                    Some(types_of(promised)) != outcome.schema.as_ref().map(types_of)
                }) {
                    return Err(Error::new(
                        UNSUPPORTED,
                        "cached plan must not change result type",
                    ));
                }
                Stage::Begun(outcome.into())
            }
            other => other,
        };
        Ok(())
    }
}

fn types_of(columns: &SchemaRef) -> Vec<Type> {
    let fields = columns.fields().iter();
    fields
        .map(|field| pg_types::of(field.data_type()))
        .collect()
}
