//! Makes an integer that does not fit an error. DataFusion's sums and arithmetic would wrap.

use std::{mem, sync::Arc};

use datafusion::{
    arrow::{compute::kernels::numeric, datatypes::DataType},
    common::{Column, DFSchema, tree_node::Transformed},
    error::Result,
    logical_expr::{
        Aggregate, ColumnarValue, Expr, ExprSchemable, LogicalPlan, Operator, Projection,
        ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, Window,
        WindowFunctionDefinition, cast, expr::ScalarFunction, lit,
        type_coercion::binary::binary_numeric_coercion,
    },
    physical_expr_common::datum::apply,
};

use super::exact_sum;

/// This holds every integer. A sum of it has ten digits more.
const WIDE: DataType = DataType::Decimal128(20, 0);

/// Adds, subtracts or multiplies two integers of one type.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Checked {
    operator: Operator,
    /// Whether it stands for the negation of its second operand.
    is_negation: bool,
    data_type: DataType,
    signature: Signature,
}

impl ScalarUDFImpl for Checked {
    fn name(&self) -> &str {
        match self.operator {
            Operator::Plus => "checked_add",
            Operator::Minus => "checked_subtract",
            _ => "checked_multiply",
        }
    }

    /// Other operators of a plan find the result by the name that the plain expression has.
    fn schema_name(&self, operands: &[Expr]) -> Result<String> {
        let [left, right] = [0, 1].map(|index| operands[index].schema_name());
        if self.is_negation {
            return Ok(format!("(- {right})"));
        }
        Ok(format!("{left} {} {right}", self.operator))
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.data_type.clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let kernel = match self.operator {
            Operator::Plus => numeric::add,
            Operator::Minus => numeric::sub,
            _ => numeric::mul,
        };
        // The optimiser may put a NULL without a type in an operand's place.
        let operand = |index: usize| call.args[index].cast_to(&self.data_type, None);
        apply(&operand(0)?, &operand(1)?, kernel)
    }
}

/// Returns the operator of a call that [`check_arithmetic`] has made.
pub fn checked_operator(call: &ScalarFunction) -> Option<Operator> {
    Some(call.func.inner().downcast_ref::<Checked>()?.operator)
}

fn integer_type(value: &Expr, schema: &DFSchema) -> Option<DataType> {
    value.get_type(schema).ok().filter(DataType::is_integer)
}

/// Without a `left`, it is a negation.
fn checked(
    left: Option<&Expr>,
    operator: Operator,
    right: &Expr,
    schema: &DFSchema,
) -> Option<Expr> {
    let is_negation = left.is_none();
    let zero = lit(0i64);
    let left = left.unwrap_or(&zero);
    let types = [integer_type(left, schema)?, integer_type(right, schema)?];
    let common = if types.iter().all(|it| it.primitive_width() < Some(8)) {
        DataType::Int64
    } else {
        binary_numeric_coercion(&types[0], &types[1]).filter(DataType::is_integer)?
    };
    let operands = [left, right].map(|operand| operand.clone().cast_to(&common, schema).ok());
    let signature = Signature::any(2, Volatility::Immutable);
    let function = ScalarUDF::from(Checked {
        operator,
        is_negation,
        data_type: common,
        signature,
    });
    Some(function.call(operands.into_iter().collect::<Option<_>>()?))
}

/// Returns what replaces this node of an expression, if it could wrap.
pub fn check_arithmetic(expression: &Expr, schema: &DFSchema) -> Option<Expr> {
    use Operator::{Minus, Multiply, Plus};
    match expression {
        Expr::BinaryExpr(it) if matches!(it.op, Plus | Minus | Multiply) => {
            checked(Some(&it.left), it.op, &it.right, schema)
        }
        Expr::Negative(value) => {
            let own_type = integer_type(value, schema).filter(DataType::is_signed_integer)?;
            Some(cast(checked(None, Minus, value, schema)?, own_type))
        }
        _ => None,
    }
}

/// Returns the argument of a sum.
fn summand(call: &mut Expr) -> Option<&mut Expr> {
    match call {
        Expr::Alias(alias) => summand(&mut alias.expr),
        Expr::AggregateFunction(call) if call.func.name() == "sum" => call.params.args.first_mut(),
        // Over a window DataFusion has a distinct sum only of 64-bit integers.
        Expr::WindowFunction(call) if call.fun.name() == "sum" && !call.params.distinct => {
            call.params.args.first_mut()
        }
        _ => None,
    }
}

/// Returns `None` if none of the calls is a sum of integers. A cast does not change their names.
fn widened(calls: &[Expr], input: &LogicalPlan) -> Option<Vec<Expr>> {
    let mut wide = calls.to_vec();
    for value in wide.iter_mut().filter_map(summand) {
        if integer_type(value, input.schema()).is_some() {
            *value = cast(mem::take(value), WIDE);
        }
    }
    (wide != calls).then_some(wide)
}

/// Replaces a sum of integers that cannot be widened. Over a window, only a distinct one is such.
fn make_exact(call: &mut Expr, schema: &DFSchema) {
    let is_of_integers = |arguments: &[Expr]| {
        arguments
            .iter()
            .all(|it| integer_type(it, schema).is_some())
    };
    match call {
        Expr::Alias(alias) => make_exact(&mut alias.expr, schema),
        Expr::AggregateFunction(call)
            if call.func.name() == "sum" && is_of_integers(&call.params.args) =>
        {
            call.func = exact_sum::function();
        }
        Expr::WindowFunction(call)
            if call.fun.name() == "sum"
                && call.params.distinct
                && is_of_integers(&call.params.args) =>
        {
            call.fun = WindowFunctionDefinition::AggregateUDF(exact_sum::function());
        }
        _ => {}
    }
}

/// Sums integers as decimals, and casts the totals back.
pub fn check_sums(mut node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let is_correlated =
        matches!(node, LogicalPlan::Aggregate(_)) && !node.all_out_ref_exprs().is_empty();
    match &mut node {
        // DataFusion allows nothing between such an aggregation and its HAVING.
        LogicalPlan::Aggregate(it) if is_correlated && !it.group_expr.is_empty() => {
            it.aggr_expr
                .iter_mut()
                .for_each(|call| make_exact(call, it.input.schema()));
            return Ok(Transformed::yes(node));
        }
        LogicalPlan::Window(it) => {
            it.window_expr
                .iter_mut()
                .for_each(|call| make_exact(call, it.input.schema()));
        }
        _ => {}
    }
    let wide = match &node {
        LogicalPlan::Aggregate(it) if let Some(calls) = widened(&it.aggr_expr, &it.input) => {
            LogicalPlan::Aggregate(Aggregate::try_new(
                it.input.clone(),
                it.group_expr.clone(),
                calls,
            )?)
        }
        LogicalPlan::Window(it) if let Some(calls) = widened(&it.window_expr, &it.input) => {
            LogicalPlan::Window(Window::try_new(calls, it.input.clone())?)
        }
        _ => return Ok(Transformed::no(node)),
    };
    let mut columns = Vec::new();
    for ((table, before), now) in node.schema().iter().zip(wide.schema().iter()) {
        // DataFusion removes this column when it resolves `grouping()`.
        if before.name() == Aggregate::INTERNAL_GROUPING_ID {
            continue;
        }
        let column = Expr::Column(Column::from(now));
        columns.push(
            if before.data_type() == now.1.data_type() && before.name() == now.1.name() {
                column
            } else {
                cast(column, before.data_type().clone())
                    .alias_qualified(table.cloned(), before.name())
            },
        );
    }
    Ok(Transformed::yes(LogicalPlan::Projection(
        Projection::try_new(columns, Arc::new(wide))?,
    )))
}
