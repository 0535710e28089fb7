//! Changes to a query where DataFusion, left alone, would give an answer that nobody expects.

use std::ops::ControlFlow;

use datafusion::{
    arrow::datatypes::DataType,
    common::{
        DFSchema,
        tree_node::{Transformed, TreeNode},
    },
    error::Result,
    logical_expr::{
        ColumnarValue, Expr, ExprSchemable, LogicalPlan, Operator, ScalarFunctionArgs, ScalarUDF,
        ScalarUDFImpl, Signature, SubqueryAlias, Volatility, cast, expr_rewriter::NamePreserver,
        utils::merge_schema,
    },
    sql::sqlparser::ast::{self, CastKind, ExactNumberInfo, Statement, Value},
};

/// A number with an exponent is a float. As a decimal, `1e300` would not fit.
pub fn numbers(statement: &mut Statement) {
    let _ = ast::visit_expressions_mut(statement, |expression| {
        if let ast::Expr::Value(literal) = expression
            && let Value::Number(digits, _) = &literal.value
            && digits.contains(['e', 'E'])
        {
            let (expr, data_type) = (
                ast::Expr::value(Value::SingleQuotedString(digits.clone())).into(),
                ast::DataType::Double(ExactNumberInfo::None),
            );
            *expression = ast::Expr::Cast {
                kind: CastKind::Cast,
                expr,
                data_type,
                array: false,
                format: None,
            };
        }
        ControlFlow::<()>::Continue(())
    });
}

pub fn plan(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mended = plan.transform_up_with_subqueries(|node| {
        let (schema, names) = (merge_schema(&node.inputs()), NamePreserver::new(&node));
        let node = node.map_expressions(|root| {
            let name = names.save(&root);
            Ok(root
                .transform_up(|it| expression(it, &schema))?
                .update_data(|root| name.restore(root)))
        })?;
        node.map_data(LogicalPlan::recompute_schema)
    });
    Ok(mended?.data)
}

fn expression(mut expression: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    match &mut expression {
        Expr::BinaryExpr(it) => {
            if matches!(it.op, Operator::Plus | Operator::Minus | Operator::Multiply) {
                widen_integers([&mut it.left, &mut it.right], schema);
            }
            prefer_floats(vec![&mut it.left, &mut it.right], schema);
        }
        Expr::Between(it) => prefer_floats(vec![&mut it.expr, &mut it.low, &mut it.high], schema),
        Expr::InList(it) => {
            prefer_floats(it.list.iter_mut().chain([&mut *it.expr]).collect(), schema)
        }
        Expr::Case(it) => {
            let (tests, results): (Vec<_>, Vec<_>) = it
                .when_then_expr
                .iter_mut()
                .map(|(test, result)| (&mut **test, &mut **result))
                .unzip();
            prefer_floats(
                tests.into_iter().chain(it.expr.as_deref_mut()).collect(),
                schema,
            );
            prefer_floats(
                results
                    .into_iter()
                    .chain(it.else_expr.as_deref_mut())
                    .collect(),
                schema,
            );
        }
        Expr::ScalarFunction(it)
            if ["coalesce", "nvl", "nvl2", "nullif", "greatest", "least"].contains(&it.name()) =>
        {
            prefer_floats(it.args.iter_mut().collect(), schema);
        }
        Expr::InSubquery(it) if it.negated => *it.expr = opaque(std::mem::take(&mut it.expr)),
        Expr::Not(inner) => {
            let hide = |mut it: Expr| {
                if let Expr::InSubquery(it) = &mut it {
                    *it.expr = opaque(std::mem::take(&mut it.expr));
                }
                Ok(Transformed::yes(it))
            };
            **inner = std::mem::take(inner).transform_up(hide)?.data;
        }
        // Without a name of its own, the subquery's table would capture the outer column in `a = ANY (SELECT a …)`.
        Expr::SetComparison(it) => {
            let named =
                SubqueryAlias::try_new(it.subquery.subquery.clone(), "the set to compare with")?;
            it.subquery.subquery = LogicalPlan::SubqueryAlias(named).into();
        }
        _ => return Ok(Transformed::no(expression)),
    }
    Ok(Transformed::yes(expression))
}

/// The same value, of which the optimiser knows nothing. From `a > 0 AND a NOT IN (SELECT b …)` it would infer `b > 0`,
/// and so drop the NULL that decides the answer.
fn opaque(value: Expr) -> Expr {
    ScalarUDF::from(Opaque(Signature::any(1, Volatility::Immutable))).call(vec![value])
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Opaque(Signature);

impl ScalarUDFImpl for Opaque {
    fn name(&self) -> &str {
        "opaque"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(arguments[0].clone())
    }

    fn invoke_with_args(&self, mut call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        Ok(call.args.remove(0))
    }
}

/// Where floats meet decimals, such as the literal `0.5`, DataFusion would round the floats, and fail on NaN.
fn prefer_floats(operands: Vec<&mut Expr>, schema: &DFSchema) {
    let types: Vec<_> = operands
        .iter()
        .map(|it| it.get_type(schema).unwrap_or(DataType::Null))
        .collect();
    let Some(float) = types
        .iter()
        .filter(|it| it.is_floating())
        .max_by_key(|it| it.primitive_width())
    else {
        return;
    };
    for (operand, _) in operands
        .into_iter()
        .zip(&types)
        .filter(|(_, it)| it.is_decimal())
    {
        *operand = cast(std::mem::take(operand), float.clone());
    }
}

/// Integers wrap without a word, which the product of two 32-bit columns easily does.
fn widen_integers(operands: [&mut Expr; 2], schema: &DFSchema) {
    if operands.iter().all(|it| {
        it.get_type(schema)
            .is_ok_and(|it| it.is_integer() && it.primitive_width() < Some(8))
    }) {
        operands
            .into_iter()
            .for_each(|operand| *operand = cast(std::mem::take(operand), DataType::Int64));
    }
}
