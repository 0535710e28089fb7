//! What a filter makes of some rows, judged by their statistics alone.
//!
//! Invariant: `All` and `None` are proofs. A wrong `All` would let two different queries share a
//! result.

use std::cmp::Ordering::{self, Equal, Greater, Less};

use datafusion::{
    arrow::datatypes::DataType,
    logical_expr::{BinaryExpr, Expr, Operator},
    scalar::ScalarValue,
};

use crate::types;

/// The rows for which a filter is true. In this order, AND is the minimum of two verdicts and OR
/// the maximum.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    None,
    Unknown,
    All,
}

/// The statistics of one column over some rows. The minimum and maximum need not be values that
/// occur.
#[derive(Clone, Debug)]
pub struct Bounds {
    pub min_max: Option<(ScalarValue, ScalarValue)>,
    pub nulls: Option<u64>,
    pub rows: u64,
}

impl Bounds {
    /// Converts a file's bounds to the table's type. A narrower type might round a bound past a
    /// value, so it gets no minimum and maximum.
    pub fn widened(&self, to: &DataType) -> Self {
        let widen = |bound: &ScalarValue| {
            let from = bound.data_type();
            if from == *to {
                Some(bound.clone())
            } else if types::wider(&from, to)? == *to {
                bound.cast_to(to).ok()
            } else {
                None
            }
        };
        let min_max = self
            .min_max
            .as_ref()
            .and_then(|(min, max)| widen(min).zip(widen(max)));
        Self { min_max, ..*self }
    }

    /// Follows a cast in a filter, but only between dates and times in UTC, where it keeps the
    /// order.
    fn cast(self, to: &DataType) -> Option<Self> {
        let is_utc = |data_type: &DataType| match data_type {
            DataType::Timestamp(_, zone) => zone.as_deref().is_none_or(|zone| zone == "+00:00"),
            other => *other == DataType::Date32,
        };
        let (min, max) = self.min_max?;
        if !is_utc(&min.data_type()) || !is_utc(to) {
            return None;
        }
        Some(Self {
            min_max: Some((min.cast_to(to).ok()?, max.cast_to(to).ok()?)),
            ..self
        })
    }

    /// Judges a comparison with `literal`, which a value passes if its ordering is one of
    /// `passing`.
    fn compare(&self, passing: &[Ordering], literal: &ScalarValue) -> Option<Verdict> {
        if self.nulls == Some(self.rows) || literal.is_null() {
            return Some(Verdict::None);
        }
        let (min, max) = self.min_max.as_ref()?;
        // Statistics leave out NaN, which SQL takes for the greatest number.
        if min.data_type() != literal.data_type() || min.data_type().is_floating() {
            return None;
        }
        let possible = min.partial_cmp(literal)?..=max.partial_cmp(literal)?;
        let mut may_pass = false;
        let mut may_fail = false;
        for ordering in [Less, Equal, Greater] {
            if possible.contains(&ordering) {
                may_pass |= passing.contains(&ordering);
                may_fail |= !passing.contains(&ordering);
            }
        }
        if may_fail && !may_pass {
            Some(Verdict::None)
        } else if may_pass && !may_fail && self.nulls == Some(0) {
            Some(Verdict::All)
        } else {
            None
        }
    }
}

/// Lists the orderings of its two sides for which a comparison is true.
fn passing(operator: Operator) -> Option<&'static [Ordering]> {
    Some(match operator {
        Operator::Eq => &[Equal],
        Operator::NotEq => &[Less, Greater],
        Operator::Lt => &[Less],
        Operator::LtEq => &[Less, Equal],
        Operator::Gt => &[Greater],
        Operator::GtEq => &[Equal, Greater],
        _ => return None,
    })
}

/// Judges a filter. `bounds_of` gives the bounds of a column by its name.
pub fn judge(filter: &Expr, bounds_of: &dyn Fn(&str) -> Option<Bounds>) -> Verdict {
    let bounds = |operand: &Expr| match operand {
        Expr::Cast(cast) => bounds_of(&cast.expr.try_as_col()?.name)?.cast(cast.field.data_type()),
        _ => bounds_of(&operand.try_as_col()?.name),
    };
    let compare = |column: &Expr, operator: Operator, value: &Expr| {
        let passing = passing(operator)?;
        let literal = value.as_literal()?;
        bounds(column)?.compare(passing, literal)
    };
    let is_in = |column: &Expr, list: &[Expr]| {
        let bounds = bounds(column)?;
        let equals = |value: &Expr| bounds.compare(&[Equal], value.as_literal()?);
        list.iter()
            .map(|value| equals(value).unwrap_or(Verdict::Unknown))
            .max()
    };
    let by_nulls = |column: &Expr, if_all_null, if_none_null| {
        let bounds = bounds(column)?;
        match bounds.nulls? {
            nulls if nulls == bounds.rows => Some(if_all_null),
            0 => Some(if_none_null),
            _ => None,
        }
    };
    let verdict = match filter {
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
            Operator::And => Some(judge(left, bounds_of).min(judge(right, bounds_of))),
            Operator::Or => Some(judge(left, bounds_of).max(judge(right, bounds_of))),
            _ => compare(left, *op, right).or_else(|| compare(right, op.swap()?, left)),
        },
        Expr::InList(in_list) if !in_list.negated => is_in(&in_list.expr, &in_list.list),
        Expr::IsNull(column) => by_nulls(column, Verdict::All, Verdict::None),
        Expr::IsNotNull(column) => by_nulls(column, Verdict::None, Verdict::All),
        _ => None,
    };
    verdict.unwrap_or(Verdict::Unknown)
}

#[cfg(test)]
mod tests {
    use datafusion::prelude::{col, lit};

    use super::{Verdict::*, *};

    #[test]
    fn only_what_the_statistics_prove_is_claimed() {
        let within = |min: i64, max: i64, nulls| Bounds {
            min_max: Some((min.into(), max.into())),
            nulls,
            rows: 9,
        };
        let whole = within(10, 20, Some(0));
        let a = || col("a");
        let floats = Bounds {
            min_max: Some((1.0.into(), 2.0.into())),
            ..whole.clone()
        };
        for (filter, bounds, expected) in [
            (a().gt_eq(lit(10i64)), whole.clone(), All),
            (a().gt(lit(10i64)), whole.clone(), Unknown),
            (lit(10i64).gt(a()), whole.clone(), None),
            (a().gt_eq(lit(10i32)), whole.clone(), Unknown),
            (a().gt_eq(lit(10i64)), within(10, 20, Some(1)), Unknown),
            (a().gt_eq(lit(10i64)), within(10, 20, Option::None), Unknown),
            (a().gt_eq(lit(10i64)), within(10, 20, Some(9)), None),
            (a().not_eq(lit(15i64)), whole.clone(), Unknown),
            (
                a().lt(lit(5i64)).or(a().lt_eq(lit(20i64))),
                whole.clone(),
                All,
            ),
            (
                a().in_list(vec![lit(1i64), lit(30i64)], false),
                whole.clone(),
                None,
            ),
            (
                a().in_list(vec![lit(1i64), lit(7i64)], false),
                within(7, 7, Some(0)),
                All,
            ),
            (a().is_not_null(), whole.clone(), All),
            (a().gt(lit(15i64)), within(20, 10, Some(0)), Unknown),
            (a().lt(lit(3.0)), floats, Unknown),
        ] {
            assert_eq!(
                judge(&filter, &|_| Some(bounds.clone())),
                expected,
                "{filter} on {bounds:?}"
            );
        }
    }
}
