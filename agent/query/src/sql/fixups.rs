//! Changes to a query where DataFusion, left alone, would give an answer that nobody expects.

use std::{mem, ops::ControlFlow};

use datafusion::{
    arrow::datatypes::DataType,
    common::{
        DFSchema,
        config::ConfigOptions,
        tree_node::{Transformed, TreeNode},
    },
    error::Result,
    logical_expr::{
        Expr, ExprSchemable, LogicalPlan, Operator, SubqueryAlias, cast,
        expr_rewriter::NamePreserver, utils::merge_schema,
    },
    optimizer::{AnalyzerRule, analyzer::type_coercion::TypeCoercion},
    sql::sqlparser::ast::{self, CastKind, ExactNumberInfo, Statement, Value},
};

use super::{opaque::opaque, overflow, times};

/// These functions return one of their arguments, and so bring them all to one type.
const CHOOSING_FUNCTIONS: [&str; 6] = ["coalesce", "nvl", "nvl2", "nullif", "greatest", "least"];

/// Makes each number with an exponent a float. As a decimal, `1e300` would not fit.
pub fn fix_numbers(statement: &mut Statement) {
    let _ = ast::visit_expressions_mut(statement, |expression| {
        if let ast::Expr::Value(literal) = expression
            && let Value::Number(digits, _) = &literal.value
            && digits.contains(['e', 'E'])
        {
            let text = ast::Expr::value(Value::SingleQuotedString(digits.clone()));
            *expression = ast::Expr::Cast {
                kind: CastKind::Cast,
                expr: text.into(),
                data_type: ast::DataType::Double(ExactNumberInfo::None),
                array: false,
                format: None,
            };
        }
        ControlFlow::<()>::Continue(())
    });
}

/// Fixes every expression in a plan and its subqueries. The names of columns stay as they are.
pub fn fix_plan(plan: LogicalPlan, options: &ConfigOptions) -> Result<LogicalPlan> {
    let plan = rewrite(plan, fix_expression)?;
    // Until types are coerced, a CASE or a UNION of an integer and a fraction passes for an integer.
    let plan = TypeCoercion::new().analyze(plan, options)?;
    let plan = rewrite(plan, |expression, schema| {
        let checked = overflow::check_arithmetic(&expression, schema);
        Ok(checked.map_or(Transformed::no(expression), Transformed::yes))
    })?;
    let check_sums = |node: LogicalPlan| overflow::check_sums(node.recompute_schema()?);
    Ok(plan.transform_up_with_subqueries(check_sums)?.data)
}

fn rewrite(
    plan: LogicalPlan,
    fix: impl Fn(Expr, &DFSchema) -> Result<Transformed<Expr>>,
) -> Result<LogicalPlan> {
    let fixed = plan.transform_up_with_subqueries(|node| {
        let schema = merge_schema(&node.inputs());
        let names = NamePreserver::new(&node);
        let node = node.map_expressions(|root| {
            let name = names.save(&root);
            let fixed = root.transform_up(|expression| fix(expression, &schema))?;
            Ok(fixed.update_data(|root| name.restore(root)))
        })?;
        node.map_data(LogicalPlan::recompute_schema)
    });
    Ok(fixed?.data)
}

fn fix_expression(mut expression: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    match &mut expression {
        Expr::BinaryExpr(binary) => {
            if let Some(swapped) = binary.op.swap() {
                times::round_bound(&binary.left, binary.op, &mut binary.right, schema);
                times::round_bound(&binary.right, swapped, &mut binary.left, schema);
            }
            let operands = vec![&mut *binary.left, &mut binary.right];
            if binary.op == Operator::StringConcat {
                prefer_floats(operands, schema);
            } else if binary.op.swap().is_some() {
                compare(operands, schema);
            } else {
                compare_as_floats(operands, schema);
            }
        }
        Expr::Between(between) => {
            times::round_bound(&between.expr, Operator::GtEq, &mut between.low, schema);
            times::round_bound(&between.expr, Operator::LtEq, &mut between.high, schema);
            let operands = vec![&mut *between.expr, &mut between.low, &mut between.high];
            compare(operands, schema);
        }
        Expr::InList(in_list) => {
            let operands = in_list.list.iter_mut().chain([&mut *in_list.expr]);
            compare(operands.collect(), schema);
        }
        Expr::Cast(cast) => times::widen_far_timestamp(cast),
        Expr::Case(case) => {
            let (mut tests, mut results): (Vec<_>, Vec<_>) = case
                .when_then_expr
                .iter_mut()
                .map(|(test, result)| (&mut **test, &mut **result))
                .unzip();
            tests.extend(case.expr.as_deref_mut());
            results.extend(case.else_expr.as_deref_mut());
            compare_as_floats(tests, schema);
            prefer_floats(results, schema);
        }
        Expr::ScalarFunction(call) if CHOOSING_FUNCTIONS.contains(&call.name()) => {
            prefer_floats(call.args.iter_mut().collect(), schema);
        }
        // From `a > 0 AND a NOT IN (SELECT b …)` the optimiser would infer `b > 0`, and so drop the
        // NULL that decides the answer.
        Expr::InSubquery(test) if test.negated => *test.expr = opaque(mem::take(&mut test.expr)),
        Expr::Not(inner) => {
            let hide = |mut part: Expr| {
                if let Expr::InSubquery(test) = &mut part {
                    *test.expr = opaque(mem::take(&mut test.expr));
                }
                Ok(Transformed::yes(part))
            };
            **inner = mem::take(inner).transform_up(hide)?.data;
        }
        // Without a name of its own, the subquery's table would capture the outer column in `a =
        // ANY (SELECT a …)`.
        Expr::SetComparison(comparison) => {
            let plan = &mut comparison.subquery.subquery;
            let named = SubqueryAlias::try_new(plan.clone(), "the set to compare with")?;
            *plan = LogicalPlan::SubqueryAlias(named).into();
        }
        _ => return Ok(Transformed::no(expression)),
    }
    Ok(Transformed::yes(expression))
}

/// Casts decimals, such as the literal `0.5`, to floats where they meet floats. DataFusion would
/// round the floats instead, and fail on NaN.
fn prefer_floats(operands: Vec<&mut Expr>, schema: &DFSchema) {
    let types: Vec<_> = operands
        .iter()
        .map(|operand| operand.get_type(schema).unwrap_or(DataType::Null))
        .collect();
    let floats = types.iter().filter(|data_type| data_type.is_floating());
    let Some(widest) = floats.max_by_key(|float| float.primitive_width()) else {
        return;
    };
    // Arrow has no cast from a decimal to half a float.
    let widest = match widest {
        DataType::Float16 => &DataType::Float32,
        other => other,
    };
    for (operand, data_type) in operands.into_iter().zip(&types) {
        if data_type.is_decimal() {
            *operand = cast(mem::take(operand), widest.clone());
        }
    }
}

/// Whether a float tells all values of this type apart.
fn is_short_decimal(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Decimal128(..=15, _))
}

fn compare(mut operands: Vec<&mut Expr>, schema: &DFSchema) {
    times::align(&mut operands, schema);
    let is_decimal = |operand: &&mut Expr| operand.get_type(schema).is_ok_and(|it| it.is_decimal());
    if operands.iter().any(is_decimal) {
        operands
            .iter_mut()
            .for_each(|operand| read_fraction(operand));
    }
    compare_as_floats(operands, schema);
}

/// Gives a constant such as `'9.995'` all of its digits. DataFusion would round it to the scale of
/// the decimal that it meets.
fn read_fraction(operand: &mut Expr) {
    let text = operand
        .as_literal()
        .and_then(|literal| literal.try_as_str()?);
    if let Some((whole, fraction)) =
        text.and_then(|text| text.trim_start_matches('-').split_once('.'))
        && whole
            .bytes()
            .chain(fraction.bytes())
            .all(|byte| byte.is_ascii_digit())
        && let digits @ 1..=38 = whole.len() + fraction.len()
    {
        let exact = DataType::Decimal128(digits as u8, fraction.len() as i8);
        *operand = cast(mem::take(operand), exact);
    }
}

/// Compares text with a short decimal as floats. DataFusion would round it to the decimal's scale.
fn compare_as_floats(mut operands: Vec<&mut Expr>, schema: &DFSchema) {
    let has = |operand: &Expr, is_of_kind: fn(&DataType) -> bool| {
        operand.get_type(schema).is_ok_and(|it| is_of_kind(&it))
    };
    if operands
        .iter()
        .any(|operand| has(operand, is_short_decimal))
    {
        for operand in &mut operands {
            if has(operand, DataType::is_string) && operand.as_literal().is_none() {
                **operand = cast(mem::take(*operand), DataType::Float64);
            }
        }
    }
    prefer_floats(operands, schema);
}
