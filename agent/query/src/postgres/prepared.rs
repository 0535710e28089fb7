//! The statements that a client has prepared, and the portals that it has bound to them.

use std::{collections::HashMap, sync::Arc};

use datafusion::{arrow::datatypes::SchemaRef, sql::sqlparser::ast::Expr};
use pgwire::messages::extendedquery::{Bind, Parse};
use postgres_types::Type;

use super::{
    dialect,
    error::{Error, LIMIT_EXCEEDED, PROTOCOL_VIOLATION, Result},
    outcome::Outcome,
    parameters,
    rows::Formats,
    session::{self, Command},
};
use crate::sql;

const MAX_STATEMENTS: usize = 1024;
const MAX_STATEMENT_BYTES: usize = 8 << 20;
const MAX_PORTALS: usize = 16;

/// A prepared statement. It is kept as its text, which is far smaller than its syntax tree.
pub struct Prepared {
    text: Arc<str>,
    /// A type is unknown until the client gives it or asks for it.
    pub types: Vec<Type>,
    /// The columns that the client has been told of.
    pub columns: Option<SchemaRef>,
}

/// A statement with the values of its parameters.
pub struct Portal {
    pub stage: Stage,
    pub formats: Formats,
    pub promised_columns: Option<SchemaRef>,
}

/// How far a portal has come.
pub enum Stage {
    /// Its text has no statement.
    Empty,
    Bound(Box<Command>, Vec<Expr>),
    Begun(Box<Outcome>),
}

/// Statements and portals by their names. The unnamed one of each has the empty name.
#[derive(Default)]
pub struct Store {
    pub statements: HashMap<String, Prepared>,
    pub portals: HashMap<String, Portal>,
}

impl Prepared {
    pub fn command(&self) -> Result<Option<Command>> {
        let mut commands = session::parse(&self.text)?;
        if commands.len() > 1 {
            return Err(Error::new(
                "42601",
                "only one statement can be prepared at a time",
            ));
        }
        Ok(commands.pop())
    }

    /// Returns the positions of the values whose meaning depends on a type that is not known yet.
    pub fn ambiguous(&self, bind: &Bind) -> Vec<usize> {
        let has_zone = |value: &[u8]| {
            str::from_utf8(value)
                .ok()
                .and_then(parameters::split_zone)
                .is_some()
        };
        let is_ambiguous = |&index: &usize| {
            self.types.get(index) == Some(&Type::UNKNOWN)
                && bind.parameters[index].as_deref().is_some_and(has_zone)
        };
        (0..bind.parameters.len()).filter(is_ambiguous).collect()
    }

    fn bytes(&self) -> usize {
        self.text.len() + size_of_val(&self.types[..])
    }
}

impl Store {
    pub fn prepare(&mut self, parse: Parse) -> Result<()> {
        let name = parse.name.unwrap_or_default();
        if !name.is_empty() && self.statements.contains_key(&name) {
            return Err(Error::new(
                "42P05",
                format_args!("the statement {name:?} exists already"),
            ));
        }
        self.statements.remove(&name);
        let given = parse.type_oids.into_iter().map(Type::from_oid);
        let mut prepared = Prepared {
            text: parse.query.into(),
            types: given.map(|known| known.unwrap_or(Type::UNKNOWN)).collect(),
            columns: None,
        };
        let used = prepared
            .command()?
            .map_or(0, |it| dialect::count_parameters(&it.statement));
        prepared
            .types
            .resize(used.max(prepared.types.len()), Type::UNKNOWN);
        let all = self.statements.iter().chain([(&name, &prepared)]);
        let bytes: usize = all.map(|(name, each)| name.len() + each.bytes()).sum();
        if self.statements.len() >= MAX_STATEMENTS || bytes > MAX_STATEMENT_BYTES {
            let message = format!(
                "a connection may have {MAX_STATEMENTS} prepared statements, of {} MiB in all",
                MAX_STATEMENT_BYTES >> 20
            );
            return Err(Error::new(LIMIT_EXCEEDED, message));
        }
        self.statements.insert(name, prepared);
        Ok(())
    }

    pub fn statement(&mut self, name: &str) -> Result<&mut Prepared> {
        let missing = || Error::new("26000", format_args!("there is no statement {name:?}"));
        self.statements.get_mut(name).ok_or_else(missing)
    }

    /// The caller puts the portal back, unless it fails.
    pub fn take_portal(&mut self, name: &str) -> Result<Portal> {
        let missing = || Error::new("34000", format_args!("there is no portal {name:?}"));
        self.portals.remove(name).ok_or_else(missing)
    }

    pub fn bind(&mut self, bind: Bind) -> Result<()> {
        let name = bind.portal_name.unwrap_or_default();
        self.portals.remove(&name);
        if self.portals.len() >= MAX_PORTALS {
            let message = format!("a connection may have {MAX_PORTALS} open portals");
            return Err(Error::new(LIMIT_EXCEEDED, message));
        }
        let prepared = self.statement(&bind.statement_name.unwrap_or_default())?;
        let formats = Formats(bind.parameter_format_codes);
        let count = prepared.types.len();
        if bind.parameters.len() != count || !formats.fit(count) {
            let message = format!("the statement has {count} parameters");
            return Err(Error::new(PROTOCOL_VIOLATION, message));
        }
        let mut values = Vec::new();
        for (index, (of, bytes)) in prepared.types.iter().zip(&bind.parameters).enumerate() {
            let is_binary = formats.is_binary(index);
            values.push(parameters::constant(
                index + 1,
                of,
                bytes.as_deref(),
                is_binary,
            )?);
        }
        let sizes: Vec<_> = bind
            .parameters
            .iter()
            .map(|it| it.as_ref().map_or(0, |it| it.len()))
            .collect();
        let stage = match prepared.command()? {
            Some(command) if dialect::weigh(&command.statement, &sizes) > sql::MAX_BYTES => {
                let message = format!(
                    "a query's parameters may have {} KiB at most",
                    sql::MAX_BYTES >> 10
                );
                return Err(Error::new(LIMIT_EXCEEDED, message));
            }
            Some(command) => Stage::Bound(command.into(), values),
            None => Stage::Empty,
        };
        let portal = Portal {
            stage,
            formats: Formats(bind.result_column_format_codes),
            promised_columns: prepared.columns.clone(),
        };
        self.portals.insert(name, portal);
        Ok(())
    }
}
