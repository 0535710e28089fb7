//! Turns text into a plan, and refuses whatever is not one bounded query on the DataCache's tables.
//!
//! Invariant: the planner can name only the tables that it is given here. It has no catalog, no
//! table function and no object store.

mod fixups;
mod limits;
mod names;
mod overflow;
mod spelling;

use std::{collections::HashMap, ops::ControlFlow, sync::Arc};

use datafusion::{
    common::{
        TableReference,
        tree_node::{TreeNode, TreeNodeRecursion},
    },
    error::Result,
    execution::SessionState,
    logical_expr::{Expr, LogicalPlan, TableSource, Volatility, expr::ScalarFunction},
    sql::{
        parser,
        planner::{ParserOptions, SqlToRel},
        resolve::resolve_table_references,
        sqlparser::{
            ast::{Statement, Visit},
            dialect::GenericDialect,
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
/// The second argument of these functions decides how much they allocate.
const INFLATING_FUNCTIONS: [&str; 3] = ["repeat", "lpad", "rpad"];
const MAX_INFLATION: i64 = 1000;

/// Whether a query is run, explained, or run and then explained.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Run,
    Explain,
    Analyze,
}

/// A query that has been parsed, and is within the limits on its text.
pub struct Parsed {
    pub mode: Mode,
    statement: Statement,
    /// The line and column where each table is first named.
    positions: HashMap<String, (u64, u64)>,
}

pub fn parse(text: &str) -> Result<Parsed, Failure> {
    if text.matches('[').count() > MAX_BRACKETS {
        return Err(Failure::bad_request(format_args!(
            "a query may have {MAX_BRACKETS} square brackets at most"
        )));
    }
    let statements = Parser::new(&GenericDialect)
        .with_recursion_limit(MAX_NESTING)
        .try_with_sql(text)
        .and_then(|mut parser| parser.parse_statements())
        .map_err(|error| syntax_error(text, &error.to_string()))?;
    let Ok([statement]) = <[Statement; 1]>::try_from(statements) else {
        return Err(Failure::bad_request("send exactly one statement"));
    };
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

    /// Plans the query on these tables, and refuses a plan that writes or is too large.
    pub fn plan(
        &self,
        state: &SessionState,
        tables: HashMap<TableReference, Arc<dyn TableSource>>,
    ) -> Result<LogicalPlan> {
        let names = Names { state, tables };
        let options = ParserOptions::from(&state.config_options().sql_parser);
        let planner = || SqlToRel::new_with_options(&names, options);
        // A query that has a meaning as it is written keeps it.
        let plan = planner()
            .sql_statement_to_plan(self.statement.clone())
            .or_else(|error| {
                let schemas: Vec<_> = names.tables.values().map(|table| table.schema()).collect();
                let fields = schemas.iter().flat_map(|schema| schema.fields().iter());
                let respelled =
                    spelling::respell(&self.statement, fields.map(|field| field.name()));
                planner().sql_statement_to_plan(respelled.ok_or(error)?)
            })?;
        let mut operators = 0;
        let mut check_expression = |expression: &Expr| {
            if let Expr::ScalarFunction(call) = expression {
                check_inflation(call)?;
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

/// Names a function of an optimised plan that may give another value the next time. By then `now()`
/// and its kind have become constants.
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

/// Refuses a call that could make a huge text out of a small one.
fn check_inflation(call: &ScalarFunction) -> Result<(), Failure> {
    if !INFLATING_FUNCTIONS.contains(&call.name()) {
        return Ok(());
    }
    let literal = call.args.get(1).and_then(Expr::as_literal);
    let count = literal.and_then(|literal| i64::try_from(literal.clone()).ok());
    let is_nested_repeat = call.name() == "repeat" && call.args.iter().any(calls_repeat);
    if count.is_none_or(|count| count > MAX_INFLATION) || is_nested_repeat {
        return Err(Failure::bad_request(format_args!(
            "{} takes only a constant count of up to {MAX_INFLATION}, and repeat may not be nested",
            call.name()
        )));
    }
    Ok(())
}

fn calls_repeat(expression: &Expr) -> bool {
    let is_repeat =
        |part: &Expr| Ok(matches!(part, Expr::ScalarFunction(call) if call.name() == "repeat"));
    expression.exists(is_repeat).unwrap_or(true)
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
