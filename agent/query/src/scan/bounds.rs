//! What a filter makes of some rows, judged by their statistics alone.
//!
//! Invariant: `All` and `None` are proofs. A wrong `All` would let two different queries share a result.

use std::cmp::Ordering::{self, Equal, Greater, Less};

use datafusion::{
    arrow::datatypes::DataType,
    logical_expr::{BinaryExpr, Expr, Operator},
    scalar::ScalarValue,
};

/// The rows for which a filter is true.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    None,
    Unknown,
    All,
}

/// Of one column. The ends need not be values that occur.
#[derive(Clone, Debug)]
pub struct Bounds {
    pub ends: Option<(ScalarValue, ScalarValue)>,
    pub nulls: Option<u64>,
    pub rows: u64,
}

impl Bounds {
    /// Only between dates and times in UTC, where a cast keeps the order.
    fn cast(self, to: &DataType) -> Option<Self> {
        let is_utc = |it: &DataType| match it {
            DataType::Timestamp(_, zone) => zone.as_deref().is_none_or(|zone| zone == "+00:00"),
            other => *other == DataType::Date32,
        };
        let (least, most) = self
            .ends
            .filter(|(it, _)| is_utc(&it.data_type()) && is_utc(to))?;
        Some(Self {
            ends: Some((least.cast_to(to).ok()?, most.cast_to(to).ok()?)),
            ..self
        })
    }

    /// `holds` is the outcomes of comparing a value with `literal` that pass.
    fn compare(&self, holds: &[Ordering], literal: &ScalarValue) -> Option<Verdict> {
        if self.nulls == Some(self.rows) || literal.is_null() {
            return Some(Verdict::None);
        }
        // Statistics leave out NaN, which SQL takes for the greatest number.
        let (least, most) = self.ends.as_ref().filter(|(it, _)| {
            it.data_type() == literal.data_type() && !it.data_type().is_floating()
        })?;
        let possible = least.partial_cmp(literal)?..=most.partial_cmp(literal)?;
        let mut outcomes = [Less, Equal, Greater]
            .into_iter()
            .filter(|it| possible.contains(it))
            .map(|it| holds.contains(&it));
        let first = outcomes.next()?;
        match (outcomes.all(|it| it == first), first) {
            (true, false) => Some(Verdict::None),
            (true, true) if self.nulls == Some(0) => Some(Verdict::All),
            _ => None,
        }
    }
}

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

pub fn judge(filter: &Expr, of: &dyn Fn(&str) -> Option<Bounds>) -> Verdict {
    let bounds = |it: &Expr| match it {
        Expr::Cast(cast) => of(&cast.expr.try_as_col()?.name)?.cast(cast.field.data_type()),
        _ => of(&it.try_as_col()?.name),
    };
    let compare = |column: &Expr, operator: Option<Operator>, value: &Expr| {
        let (holds, literal) = (passing(operator?)?, value.as_literal()?);
        bounds(column)?.compare(holds, literal)
    };
    let by_nulls = |column: &Expr, if_all, if_none| {
        let Bounds { nulls, rows, .. } = bounds(column)?;
        (nulls? == rows)
            .then_some(if_all)
            .or((nulls? == 0).then_some(if_none))
    };
    let verdict = match filter {
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: Operator::And,
            right,
        }) => Some(judge(left, of).min(judge(right, of))),
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: Operator::Or,
            right,
        }) => Some(judge(left, of).max(judge(right, of))),
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
            compare(left, Some(*op), right).or_else(|| compare(right, op.swap(), left))
        }
        Expr::InList(it) if !it.negated => bounds(&it.expr).and_then(|bounds| {
            it.list
                .iter()
                .map(|value| {
                    value
                        .as_literal()
                        .and_then(|it| bounds.compare(&[Equal], it))
                        .unwrap_or(Verdict::Unknown)
                })
                .max()
        }),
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
        let within = |least: i64, most: i64, nulls| Bounds {
            ends: Some((least.into(), most.into())),
            nulls,
            rows: 9,
        };
        let (whole, a) = (within(10, 20, Some(0)), || col("a"));
        let floats = Bounds {
            ends: Some((1.0.into(), 2.0.into())),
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
