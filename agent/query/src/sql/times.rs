//! Makes comparisons of dates and times exact. DataFusion would cut a timestamp to a coarser one's
//! unit, and bring a date to nanoseconds, which hold only the years from 1677 to 2262.

use std::mem;

use datafusion::{
    arrow::datatypes::{
        DataType::{self, Date32, Time32, Time64, Timestamp},
        TimeUnit::{Microsecond, Millisecond, Nanosecond, Second},
    },
    common::{DFSchema, tree_node::TreeNode},
    logical_expr::{Cast, Expr, ExprSchemable, Operator, cast, lit},
    scalar::ScalarValue,
};

use super::{opaque::opaque, reaches_outside};
use crate::types::per_second;

/// Gives microseconds to a timestamp constant that nanoseconds cannot hold.
pub fn widen_far_timestamp(constant: &mut Cast) {
    let precise = constant.field.data_type();
    if let Timestamp(Nanosecond, zone) = precise
        && let Some(text) = constant
            .expr
            .as_literal()
            .filter(|it| it.data_type().is_string())
        && text.cast_to(precise).is_err()
    {
        *constant = Cast::new(constant.expr.clone(), Timestamp(Microsecond, zone.clone()));
    }
}

/// Returns the two values of a timestamp type that a finer constant lies between, if it is none.
fn neighbours(constant: &Expr, coarse: &DataType) -> Option<[Expr; 2]> {
    let Expr::Cast(written) = constant else {
        return None;
    };
    let (Timestamp(own_unit, zone), Timestamp(unit, _)) = (written.field.data_type(), coarse)
    else {
        return None;
    };
    let value = written
        .expr
        .as_literal()?
        .cast_to(written.field.data_type())
        .ok()?;
    let ticks = i64::try_from(value.cast_to(&DataType::Int64).ok()?).ok()?;
    let ratio = per_second(*own_unit) / per_second(*unit);
    if ticks.checked_rem(ratio)? == 0 {
        return None;
    }
    let at = |ticks| {
        ScalarValue::Int64(Some(ticks))
            .cast_to(&Timestamp(*unit, zone.clone()))
            .ok()
    };
    let below = ticks.div_euclid(ratio);
    Some([lit(at(below)?), lit(at(below + 1)?)])
}

/// In `value OPERATOR bound`, rounds a constant to the value's unit in the direction that keeps the
/// answer. DataFusion would cut it.
pub fn round_bound(value: &Expr, operator: Operator, bound: &mut Expr, schema: &DFSchema) {
    let coarse = value.get_type(schema).unwrap_or(DataType::Null);
    match (neighbours(bound, &coarse), operator) {
        (Some([below, _]), Operator::Gt | Operator::LtEq) => *bound = below,
        (Some([_, above]), Operator::GtEq | Operator::Lt) => *bound = above,
        _ => {}
    }
}

/// Brings the operands of a comparison to one type, if they are dates and timestamps, or times.
/// Between timestamps, DataFusion would cut the finer one.
pub fn align(operands: &mut [&mut Expr], schema: &DFSchema) {
    let type_of = |operand: &&mut Expr| operand.get_type(schema).unwrap_or(DataType::Null);
    let types: Vec<_> = operands.iter().map(type_of).collect();
    let is_time = |it: &DataType| matches!(it, Time32(_) | Time64(_));
    let has_other_time = |own: &DataType| types.iter().any(|it| is_time(it) && it != own);
    let has_stored_nanos = operands.iter().zip(&types).any(|(operand, own)| {
        let is_read = |part: &Expr| Ok(matches!(part, Expr::Column(_)) || reaches_outside(part));
        matches!(own, Timestamp(Nanosecond, _)) && operand.exists(is_read).unwrap_or(true)
    });
    let zone_for_dates = types.iter().find_map(|it| match it {
        Timestamp(_, zone) if types.contains(&Date32) && !has_stored_nanos => Some(zone),
        _ => None,
    });
    let has_fine = types
        .iter()
        .any(|it| matches!(it, Timestamp(Microsecond | Nanosecond, _)));
    let is_too_coarse = |own| {
        operands
            .iter()
            .any(|other| neighbours(other, own).is_some())
    };
    let are_too_coarse: Vec<_> = types.iter().map(is_too_coarse).collect();
    for ((operand, own), is_too_coarse) in operands.iter_mut().zip(&types).zip(are_too_coarse) {
        if let Timestamp(unit, zone) = own
            && is_too_coarse
        {
            // The optimiser would move a plain cast to the constant, and cut that.
            let finer = if *unit == Microsecond {
                Nanosecond
            } else {
                Microsecond
            };
            **operand = opaque(cast(mem::take(*operand), Timestamp(finer, zone.clone())));
            continue;
        }
        let wanted = match (own, zone_for_dates) {
            _ if is_time(own) && has_other_time(own) => Time64(Nanosecond),
            (Date32, Some(zone)) | (Timestamp(Nanosecond, zone), Some(_)) => {
                Timestamp(Microsecond, zone.clone())
            }
            (Timestamp(Second | Millisecond, zone), _) if has_fine => {
                Timestamp(Microsecond, zone.clone())
            }
            _ => continue,
        };
        **operand = cast(mem::take(*operand), wanted);
    }
}
