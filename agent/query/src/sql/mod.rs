//! Turns text into a plan, and refuses whatever is not one bounded query on the DataCache's tables.
//!
//! Invariant: the planner can name only the tables that it is given here. It has no catalog, no table function and no
//! object store.

mod measure;
mod mend;

use std::{collections::HashMap, sync::Arc};

use datafusion::{
    arrow::datatypes::DataType,
    common::{
        TableReference,
        config::ConfigOptions,
        plan_datafusion_err,
        tree_node::{TreeNode, TreeNodeRecursion},
    },
    error::Result,
    execution::SessionState,
    logical_expr::{
        AggregateUDF, Expr, HigherOrderUDF, LogicalPlan, ScalarUDF, TableSource, Volatility,
        WindowUDF, planner::ExprPlanner,
    },
    sql::{
        parser,
        planner::{ContextProvider, ParserOptions, SqlToRel},
        resolve::resolve_table_references,
        sqlparser::{
            ast::{Statement, Visit},
            dialect::GenericDialect,
            parser::Parser,
        },
    },
};
use measure::Measure;

use crate::failure::Failure;

pub const MAX_BYTES: usize = 256 << 10;
/// Of parentheses and subqueries.
const MAX_NESTING: usize = 50;
/// Each nests a type, which nothing else counts.
const MAX_BRACKETS: usize = 500;
const MAX_OPERATORS: usize = 2000;
/// The functions whose second argument decides how much they allocate, and its limit.
const INFLATING: ([&str; 3], i64) = (["repeat", "lpad", "rpad"], 1000);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Run,
    Explain,
    Analyze,
}

pub struct Parsed {
    pub mode: Mode,
    statement: Statement,
    /// Where each table is first named.
    places: HashMap<String, (u64, u64)>,
}

/// The parser has a position only in its message, and none at the end of the text.
fn syntax_error(text: &str, message: &str) -> Failure {
    let place = || {
        let (line, column) = message.rsplit_once("Line: ")?.1.split_once(", Column: ")?;
        Some((
            line.parse().ok()?,
            column
                .split(|it: char| !it.is_ascii_digit())
                .next()?
                .parse()
                .ok()?,
        ))
    };
    let end = (
        text.trim_end().lines().count().max(1) as u64,
        text.trim_end()
            .lines()
            .last()
            .map_or(0, |it| it.chars().count()) as u64
            + 1,
    );
    let (line, column) = place().unwrap_or(end);
    Failure::bad(message.replace(
        "recursion limit exceeded",
        &format!("a query may be nested {MAX_NESTING} deep at most"),
    ))
    .at(line, column)
}

pub fn parse(text: &str) -> Result<Parsed, Failure> {
    if text.matches('[').count() > MAX_BRACKETS {
        return Err(Failure::bad(format_args!(
            "a query may have {MAX_BRACKETS} square brackets at most"
        )));
    }
    let parser = Parser::new(&GenericDialect)
        .with_recursion_limit(MAX_NESTING)
        .try_with_sql(text);
    let mut statements = parser
        .and_then(|mut parser| parser.parse_statements())
        .map_err(|error| syntax_error(text, &error.to_string()))?;
    let (mode, mut statement) = match (statements.pop(), statements.len()) {
        (
            Some(Statement::Explain {
                analyze, statement, ..
            }),
            0,
        ) => (
            if analyze {
                Mode::Analyze
            } else {
                Mode::Explain
            },
            *statement,
        ),
        (Some(statement), 0) => (Mode::Run, statement),
        _ => return Err(Failure::bad("send exactly one statement")),
    };
    if !matches!(statement, Statement::Query(_)) {
        return Err(read_only().at(1, 1));
    }
    let mut measure = Measure::default();
    statement
        .visit(&mut measure)
        .break_value()
        .map_or(Ok(()), Err)?;
    mend::numbers(&mut statement);
    Ok(Parsed {
        mode,
        statement,
        places: measure.places,
    })
}

fn read_only() -> Failure {
    Failure::bad("only SELECT and EXPLAIN are allowed")
}

impl Parsed {
    /// The names of the tables that it reads.
    pub fn tables(&self) -> Result<Vec<TableReference>> {
        Ok(resolve_table_references(
            &parser::Statement::Statement(self.statement.clone().into()),
            true,
        )?
        .0)
    }

    pub fn at_table(&self, name: &TableReference, failure: Failure) -> Failure {
        let (line, column) = self
            .places
            .get(&name.table().to_lowercase())
            .copied()
            .unwrap_or_default();
        failure.at(line, column)
    }

    /// The plan, and a function in it that may give another value the next time.
    pub fn plan(
        &self,
        state: &SessionState,
        tables: HashMap<TableReference, Arc<dyn TableSource>>,
    ) -> Result<(LogicalPlan, Option<String>)> {
        let (context, options) = (
            Context { state, tables },
            ParserOptions::from(&state.config_options().sql_parser),
        );
        let plan = SqlToRel::new_with_options(&context, options)
            .sql_statement_to_plan(self.statement.clone())?;
        let (mut operators, mut unsteady) = (0, None);
        plan.apply_with_subqueries(|node| {
            operators += 1;
            if matches!(
                node,
                LogicalPlan::Ddl(_)
                    | LogicalPlan::Dml(_)
                    | LogicalPlan::Copy(_)
                    | LogicalPlan::Statement(_)
            ) {
                return Err(read_only().into());
            } else if operators > MAX_OPERATORS {
                return Err(Failure::bad(format_args!(
                    "a query's plan may have {MAX_OPERATORS} operators at most"
                ))
                .into());
            }
            node.apply_expressions(|root| {
                root.apply(|expression| check_call(expression, &mut unsteady))
            })
        })?;
        Ok((mend::plan(plan)?, unsteady))
    }
}

fn check_call(expression: &Expr, unsteady: &mut Option<String>) -> Result<TreeNodeRecursion> {
    if let Expr::ScalarFunction(call) = expression {
        if call.func.signature().volatility != Volatility::Immutable {
            *unsteady = Some(call.name().into());
        }
        let (names, limit) = INFLATING;
        let count = call
            .args
            .get(1)
            .and_then(|it| i64::try_from(it.as_literal()?.clone()).ok());
        let is_nested = || {
            call.args.iter().any(|it| {
                it.exists(|it| Ok(matches!(it, Expr::ScalarFunction(it) if it.name() == "repeat")))
                    .unwrap_or(true)
            })
        };
        if names.contains(&call.name())
            && (count.is_none_or(|count| count > limit) || call.name() == "repeat" && is_nested())
        {
            return Err(Failure::bad(format_args!(
                "{} takes only a constant count of up to {limit}, and repeat may not be nested",
                call.name()
            ))
            .into());
        }
    }
    Ok(TreeNodeRecursion::Continue)
}

struct Context<'a> {
    state: &'a SessionState,
    tables: HashMap<TableReference, Arc<dyn TableSource>>,
}

impl ContextProvider for Context<'_> {
    fn get_table_source(&self, name: TableReference) -> Result<Arc<dyn TableSource>> {
        self.tables
            .get(&name)
            .cloned()
            .ok_or_else(|| plan_datafusion_err!("{name} is not one of spec.tables"))
    }

    fn get_expr_planners(&self) -> &[Arc<dyn ExprPlanner>] {
        self.state.expr_planners()
    }

    fn get_function_meta(&self, name: &str) -> Option<Arc<ScalarUDF>> {
        self.state.scalar_functions().get(name).cloned()
    }

    fn get_higher_order_meta(&self, _: &str) -> Option<Arc<HigherOrderUDF>> {
        None
    }

    fn get_aggregate_meta(&self, name: &str) -> Option<Arc<AggregateUDF>> {
        self.state.aggregate_functions().get(name).cloned()
    }

    fn get_window_meta(&self, name: &str) -> Option<Arc<WindowUDF>> {
        self.state.window_functions().get(name).cloned()
    }

    fn get_variable_type(&self, _: &[String]) -> Option<DataType> {
        None
    }

    fn options(&self) -> &ConfigOptions {
        self.state.config_options()
    }

    fn udf_names(&self) -> Vec<String> {
        self.state.scalar_functions().keys().cloned().collect()
    }

    fn higher_order_function_names(&self) -> Vec<String> {
        Vec::new()
    }

    fn udaf_names(&self) -> Vec<String> {
        self.state.aggregate_functions().keys().cloned().collect()
    }

    fn udwf_names(&self) -> Vec<String> {
        self.state.window_functions().keys().cloned().collect()
    }
}
