//! Refuses calls that could make a huge value out of a small one. No pool counts their memory.

use datafusion::{
    common::tree_node::TreeNode,
    logical_expr::{Expr, expr::ScalarFunction},
};

use crate::failure::Failure;

/// The second argument of these functions decides how much they allocate.
const COUNTED: [&str; 5] = ["repeat", "array_repeat", "array_resize", "lpad", "rpad"];
/// These multiply the size of their first argument.
const REPEATING: [&str; 3] = ["repeat", "array_repeat", "array_resize"];
/// These make a list from a start, an end and a step.
const SERIES: [&str; 2] = ["range", "generate_series"];
const MAX_COUNT: i64 = 1000;

pub fn check(call: &ScalarFunction) -> Result<(), Failure> {
    let name = call.name();
    if SERIES.contains(&name) && series_length(&call.args).is_none_or(|it| it > MAX_COUNT) {
        return Err(Failure::bad_request(format_args!(
            "{name} takes only constant integers, and makes up to {MAX_COUNT} of them"
        )));
    }
    if !COUNTED.contains(&name) {
        return Ok(());
    }
    let count = call.args.get(1).and_then(integer);
    let is_nested = REPEATING.contains(&name) && call.args.iter().any(inflates);
    if count.is_none_or(|count| count > MAX_COUNT) || is_nested {
        return Err(Failure::bad_request(format_args!(
            "{name} takes only a constant count of up to {MAX_COUNT}, and repeat may not be nested"
        )));
    }
    Ok(())
}

/// Reads an integer constant. A parameter's is in a cast, which can only fail or keep its value.
fn integer(expression: &Expr) -> Option<i64> {
    match expression {
        Expr::Cast(cast) if cast.field.data_type().is_integer() => integer(&cast.expr),
        _ => i64::try_from(expression.as_literal()?.clone()).ok(),
    }
}

fn series_length(arguments: &[Expr]) -> Option<i64> {
    let numbers: Option<Vec<_>> = arguments.iter().map(integer).collect();
    let (start, end, step) = match numbers?[..] {
        [end] => (0, end, 1),
        [start, end] => (start, end, 1),
        [start, end, step] => (start, end, step),
        _ => return None,
    };
    end.checked_sub(start)?.checked_div(step)
}

fn inflates(expression: &Expr) -> bool {
    let is_one = |name: &str| REPEATING.contains(&name) || SERIES.contains(&name);
    expression
        .exists(|part| Ok(matches!(part, Expr::ScalarFunction(call) if is_one(call.name()))))
        .unwrap_or(true)
}
