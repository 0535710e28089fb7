//! Turns text into a plan, and refuses whatever is not one bounded query on the DataCache's tables.
//!
//! Invariant: the planner can name only the tables that it is given here. It has no catalog, no
//! table function and no object store.

mod exact_sum;
mod fixups;
mod inflation;
mod limits;
mod names;
mod opaque;
mod overflow;
mod spelling;
mod times;

use std::{collections::HashMap, ops::ControlFlow, sync::Arc};

use datafusion::{
    common::{
        TableReference,
        tree_node::{TreeNode, TreeNodeRecursion},
    },
    error::Result,
    execution::SessionState,
    logical_expr::{Expr, LogicalPlan, TableSource, Volatility},
    sql::{
        parser,
        planner::{ParserOptions, SqlToRel},
        resolve::resolve_table_references,
        sqlparser::{
            ast::{Statement, Visit},
            dialect::{Dialect, GenericDialect},
            parser::Parser,
        },
    },
};
use limits::LimitCheck;
use names::Names;
pub use overflow::checked_operator;

use crate::failure::Failure;

pub const MAX_BYTES: usize = 256 << 10;
/// The deepest that parentheses and subqueries may be nested.
const MAX_NESTING: usize = 50;
/// Each square bracket may nest a type, which no other limit counts.
const MAX_BRACKETS: usize = 500;
const MAX_OPERATORS: usize = 2000;

/// What is to be done with a query.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Run,
    Explain,
    /// It is run, and then explained.
    Analyze,
    /// It is only planned, for the types of its parameters.
    Parameters,
    /// It is only planned, for the columns of its result.
    Columns,
}

/// A query that has been parsed, and is within the limits on its text.
pub struct Parsed {
    pub mode: Mode,
    statement: Statement,
    /// The line and column where each table is first named.
    positions: HashMap<String, (u64, u64)>,
}

pub fn parse(text: &str) -> Result<Parsed, Failure> {
    let Ok([statement]) = <[Statement; 1]>::try_from(statements(text, &GenericDialect)?) else {
        return Err(Failure::bad_request("send exactly one statement"));
    };
    check(statement)
}

pub fn statements(text: &str, dialect: &dyn Dialect) -> Result<Vec<Statement>, Failure> {
    if text.matches('[').count() > MAX_BRACKETS {
        return Err(Failure::bad_request(format_args!(
            "a query may have {MAX_BRACKETS} square brackets at most"
        )));
    }
    Parser::new(dialect)
        .with_recursion_limit(MAX_NESTING)
        .try_with_sql(text)
        .and_then(|mut parser| parser.parse_statements())
        .map_err(|error| syntax_error(text, &error.to_string()))
}

/// Refuses a statement that is not a query, or is too large.
pub fn check(statement: Statement) -> Result<Parsed, Failure> {
    let (mode, mut statement) = match statement {
        Statement::Explain {
            analyze, statement, ..
        } => {
            let mode = if analyze {
                Mode::Analyze
            } else {
                Mode::Explain
            };
            (mode, *statement)
        }
        statement => (Mode::Run, statement),
    };
    if !matches!(statement, Statement::Query(_)) {
        return Err(read_only().at(1, 1));
    }
    let mut check = LimitCheck::default();
    if let ControlFlow::Break(failure) = statement.visit(&mut check) {
        return Err(failure);
    }
    fixups::fix_numbers(&mut statement);
    Ok(Parsed {
        mode,
        statement,
        positions: check.positions,
    })
}

/// Describes a syntax error. The parser has a position only in its message, and none at the end of
/// the text.
fn syntax_error(text: &str, message: &str) -> Failure {
    let (line, column) = position_in(message).unwrap_or_else(|| end_of(text));
    let too_deep = format!("a query may be nested {MAX_NESTING} deep at most");
    Failure::bad_request(message.replace("recursion limit exceeded", &too_deep)).at(line, column)
}

fn position_in(message: &str) -> Option<(u64, u64)> {
    let (_, position) = message.rsplit_once("Line: ")?;
    let (line, rest) = position.split_once(", Column: ")?;
    let column = rest
        .split(|character: char| !character.is_ascii_digit())
        .next()?;
    Some((line.parse().ok()?, column.parse().ok()?))
}

/// Returns the line and column that follow the last visible character.
fn end_of(text: &str) -> (u64, u64) {
    let text = text.trim_end();
    let lines = text.lines().count().max(1);
    let last_length = text.lines().last().map_or(0, |line| line.chars().count());
    (lines as u64, last_length as u64 + 1)
}

fn read_only() -> Failure {
    Failure::bad_request("only SELECT and EXPLAIN are allowed")
}

impl Parsed {
    pub fn statement(&self) -> &Statement {
        &self.statement
    }

    /// A change must not make the query much larger, as the limits are not checked again.
    pub fn statement_mut(&mut self) -> &mut Statement {
        &mut self.statement
    }

    /// Returns the names of the tables that the query reads.
    pub fn tables(&self) -> Result<Vec<TableReference>> {
        let statement = parser::Statement::Statement(self.statement.clone().into());
        let (tables, _ctes) = resolve_table_references(&statement, true)?;
        Ok(tables)
    }

    /// Points a failure at the place where the query first names a table.
    pub fn at_table(&self, name: &TableReference, failure: Failure) -> Failure {
        let position = self.positions.get(&name.table().to_lowercase());
        let (line, column) = position.copied().unwrap_or_default();
        failure.at(line, column)
    }

    /// Plans the query with no checks and no fixes. Such a plan is not for running.
    pub fn plan_as_written(
        &self,
        state: &SessionState,
        tables: HashMap<TableReference, Arc<dyn TableSource>>,
    ) -> Result<LogicalPlan> {
        let names = Names { state, tables };
        let options = ParserOptions::from(&state.config_options().sql_parser);
        let planner = || SqlToRel::new_with_options(&names, options);
        // A query that has a meaning as it is written keeps it.
        planner()
            .sql_statement_to_plan(self.statement.clone())
            .or_else(|error| {
                let schemas: Vec<_> = names.tables.values().map(|table| table.schema()).collect();
                let fields = schemas.iter().flat_map(|schema| schema.fields().iter());
                let respelled =
                    spelling::respell(&self.statement, fields.map(|field| field.name()));
                planner().sql_statement_to_plan(respelled.ok_or(error)?)
            })
    }

    /// Plans the query on these tables, and refuses a plan that writes or is too large.
    pub fn plan(
        &self,
        state: &SessionState,
        tables: HashMap<TableReference, Arc<dyn TableSource>>,
    ) -> Result<LogicalPlan> {
        let plan = self.plan_as_written(state, tables)?;
        let mut operators = 0;
        let mut check_expression = |expression: &Expr| {
            if let Expr::ScalarFunction(call) = expression {
                inflation::check(call)?;
            }
            Ok(TreeNodeRecursion::Continue)
        };
        plan.apply_with_subqueries(|node| {
            if is_write(node) {
                return Err(read_only().into());
            }
            operators += 1;
            if operators > MAX_OPERATORS {
                let message = format!("a query's plan may have {MAX_OPERATORS} operators at most");
                return Err(Failure::bad_request(message).into());
            }
            node.apply_expressions(|root| root.apply(&mut check_expression))
        })?;
        fixups::fix_plan(plan, state.config_options())
    }
}

/// Names a function of a plan that may give another value the next time. In an optimised plan,
/// `now()` and its kind have become constants.
pub fn volatile_function(plan: &LogicalPlan) -> Result<Option<String>> {
    let mut found = None;
    let mut note = |expression: &Expr| {
        if let Expr::ScalarFunction(call) = expression
            && call.func.signature().volatility != Volatility::Immutable
        {
            found = Some(call.name().into());
        }
        Ok(TreeNodeRecursion::Continue)
    };
    plan.apply_with_subqueries(|node| node.apply_expressions(|root| root.apply(&mut note)))?;
    Ok(found)
}

fn is_write(node: &LogicalPlan) -> bool {
    use LogicalPlan::{Copy, Ddl, Dml, Statement};
    matches!(node, Ddl(_) | Dml(_) | Copy(_) | Statement(_))
}

/// Says whether this node of an expression takes a value from outside its own row.
pub fn reaches_outside(expression: &Expr) -> bool {
    matches!(
        expression,
        Expr::ScalarSubquery(_)
            | Expr::InSubquery(_)
            | Expr::Exists(_)
            | Expr::SetComparison(_)
            | Expr::OuterReferenceColumn(..)
            | Expr::Placeholder(_)
            | Expr::ScalarVariable(..)
    )
}
