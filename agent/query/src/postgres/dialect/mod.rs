//! Turns a query of PostgreSQL's into one that DataFusion plans, with the same meaning.

mod columns;
mod empty;
mod expressions;
pub mod nodes;

use std::{convert::Infallible, mem, ops::ControlFlow};

pub use columns::shown_name;
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, Query, Statement, VisitMut, VisitorMut, visit_expressions,
    visit_expressions_mut,
};
pub use expressions::Surroundings;
use nodes::placeholder;

/// Returns the highest number of a statement's placeholders.
pub fn count_parameters(statement: &Statement) -> usize {
    let mut count = 0;
    let ControlFlow::Continue(()) = visit_expressions(statement, |expression| {
        count = count.max(placeholder(expression).unwrap_or(0));
        ControlFlow::<Infallible>::Continue(())
    });
    count
}

fn rewrite(tree: &mut impl VisitMut, mut change: impl FnMut(&mut Expr)) {
    let ControlFlow::Continue(()) = visit_expressions_mut(tree, |expression| {
        change(expression);
        ControlFlow::<Infallible>::Continue(())
    });
}

/// Adds up the `sizes` of the parameters, once for each use.
pub fn weigh(statement: &Statement, sizes: &[usize]) -> usize {
    let mut total = 0;
    let ControlFlow::Continue(()) = visit_expressions(statement, |expression| {
        total += placeholder(expression).map_or(0, |number| sizes[number - 1]);
        ControlFlow::<Infallible>::Continue(())
    });
    total
}

/// Turns each `a = ANY($1)` into `a = $1`, from which the planner infers the type of the list's
/// elements. Returns the numbers of those parameters.
pub fn unwrap_lists(statement: &mut Statement) -> Vec<usize> {
    let mut lists = Vec::new();
    rewrite(statement, |expression| {
        if let Expr::AnyOp { left, right, .. } | Expr::AllOp { left, right, .. } = expression
            && let Some(number) = placeholder(right)
        {
            lists.push(number);
            *expression = Expr::BinaryOp {
                left: mem::replace(left, nodes::null().into()),
                op: BinaryOperator::Eq,
                right: right.clone(),
            };
        }
    });
    lists
}

/// Hands each expression of a LIMIT or an OFFSET to a function.
struct RowCounts<F>(F);

impl<F: FnMut(&mut Expr)> VisitorMut for RowCounts<F> {
    type Break = Infallible;

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<Infallible> {
        rewrite(&mut query.limit_clause, &mut self.0);
        ControlFlow::Continue(())
    }
}

/// Returns the numbers of the parameters that are a LIMIT or an OFFSET.
pub fn row_counts(statement: &mut Statement) -> Vec<usize> {
    let mut counts = Vec::new();
    let note = |count: &mut Expr| counts.extend(placeholder(count));
    let ControlFlow::Continue(()) = statement.visit(&mut RowCounts(note));
    counts
}

/// A parameter that has no type is text, even where only a number can stand.
fn unquote_number(count: &mut Expr) {
    if let Some(number) = nodes::text_of(count).and_then(|text| text.parse::<i64>().ok()) {
        *count = nodes::number(number);
    }
}

/// Rewrites a query. A parameter whose value is `None` stays a placeholder.
pub fn adapt(statement: &mut Statement, values: &[Option<Expr>], surroundings: &Surroundings) {
    columns::name(statement);
    rewrite(statement, |expression| {
        let value = placeholder(expression).and_then(|number| values.get(number - 1)?.clone());
        if let Some(value) = value {
            *expression = value;
        }
    });
    let ControlFlow::Continue(()) = statement.visit(&mut RowCounts(unquote_number));
    empty::prune(statement, surroundings.tables);
    rewrite(statement, |expression| {
        expressions::adapt(expression, surroundings)
    });
}
