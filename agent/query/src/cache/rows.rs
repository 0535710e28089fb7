//! Digests of a plan's rows, and of expressions on them.
//!
//! Every column is reduced to the stored columns and constants that it is computed from, so no name
//! plays a part.

use datafusion::{
    arrow::row::{RowConverter, SortField},
    common::{
        DFSchema,
        tree_node::{Transformed, TreeNode},
    },
    logical_expr::{BinaryExpr, Expr, Operator, Volatility, utils::split_binary},
    scalar::ScalarValue,
};

use crate::{
    digest::{Digest, digest},
    sql::{checked_operator, reaches_outside},
};

/// The error says why an aggregation cannot be cached.
pub type Result<T> = std::result::Result<T, &'static str>;

pub const INCOMPARABLE: &str = "it has an expression that cannot be compared";

/// A plan's rows, described as the combinations of some relations' rows that meet some conditions.
#[derive(Default)]
pub struct Rows {
    pub relations: Vec<Digest>,
    pub conditions: Vec<Digest>,
    pub columns: Vec<Digest>,
}

pub fn sorted(mut digests: Vec<Digest>) -> Vec<Digest> {
    digests.sort_unstable();
    digests
}

impl Rows {
    /// Digests which rows these are. The columns play no part.
    pub fn digest(&self) -> Digest {
        let mut conditions = sorted(self.conditions.clone());
        conditions.dedup();
        digest((sorted(self.relations.clone()), conditions))
    }

    pub fn expressions<'a>(
        &self,
        expressions: impl IntoIterator<Item = &'a Expr>,
        schema: &DFSchema,
    ) -> Result<Vec<Digest>> {
        expressions
            .into_iter()
            .map(|expression| self.expression(expression, schema))
            .collect()
    }

    /// Digests an expression on these rows, whose columns `schema` names.
    pub fn expression(&self, expression: &Expr, schema: &DFSchema) -> Result<Digest> {
        match expression {
            Expr::Alias(alias) => self.expression(&alias.expr, schema),
            Expr::Column(column) => {
                let index = schema.maybe_index_of_column(column).ok_or(INCOMPARABLE)?;
                self.columns.get(index).copied().ok_or(INCOMPARABLE)
            }
            Expr::Literal(value, _) => literal(value).ok_or(INCOMPARABLE),
            Expr::BinaryExpr(binary) if matches!(binary.op, Operator::And | Operator::Or) => {
                let terms = self.expressions(split_binary(expression, binary.op), schema)?;
                Ok(digest((binary.op, sorted(terms))))
            }
            Expr::BinaryExpr(binary) => self.binary(binary, schema),
            Expr::ScalarFunction(call) if let Some(operator) = checked_operator(call) => {
                let [left, right] = [0, 1].map(|index| call.args[index].clone().into());
                self.binary(&BinaryExpr::new(left, operator, right), schema)
            }
            Expr::InList(in_list) => {
                let value = self.expression(&in_list.expr, schema)?;
                let list = self.expressions(&in_list.list, schema)?;
                Ok(digest(("in", in_list.negated, value, sorted(list))))
            }
            Expr::AggregateFunction(call) if !call.params.order_by.is_empty() => {
                Err("an aggregate has an order")
            }
            Expr::ScalarFunction(call)
                if call.func.signature().volatility != Volatility::Immutable =>
            {
                Err(INCOMPARABLE)
            }
            _ if reaches_outside(expression) => Err("it depends on a subquery's result"),
            _ => self.other(expression, schema),
        }
    }

    /// Gives `a = b` the digest of `b = a`, and `a > b` that of `b < a`.
    fn binary(&self, binary: &BinaryExpr, schema: &DFSchema) -> Result<Digest> {
        use Operator::*;
        let left = self.expression(&binary.left, schema)?;
        let right = self.expression(&binary.right, schema)?;
        Ok(match binary.op {
            Eq | NotEq | Plus | Multiply => digest((binary.op, sorted(vec![left, right]))),
            Gt => digest((Lt, vec![right, left])),
            GtEq => digest((LtEq, vec![right, left])),
            operator => digest((operator, vec![left, right])),
        })
    }

    /// Digests any other node by itself, with a blank for each operand, and then its operands.
    fn other(&self, expression: &Expr, schema: &DFSchema) -> Result<Digest> {
        let mut operands = Vec::new();
        let blanked = expression.clone().map_children(|operand| {
            operands.push(operand);
            Ok(Transformed::yes(Expr::default()))
        });
        let node = blanked.map_err(|_| INCOMPARABLE)?.data;
        Ok(digest(("node", node, self.expressions(&operands, schema)?)))
    }
}

/// Digests a value by its type and its bytes. Its own hash leaves out its time zone, and cuts
/// nested values short.
fn literal(value: &ScalarValue) -> Option<Digest> {
    let converter = RowConverter::new(vec![SortField::new(value.data_type())]).ok()?;
    let rows = converter.convert_columns(&[value.to_array().ok()?]).ok()?;
    Some(digest(("literal", value.data_type(), rows.row(0).as_ref())))
}
