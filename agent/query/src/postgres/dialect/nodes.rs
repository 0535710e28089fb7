//! Builds and reads small parts of a syntax tree.

use datafusion::sql::sqlparser::ast::{
    Array, CastKind, DataType, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArgumentList,
    FunctionArguments, Ident, ObjectName, Value,
};

pub fn null() -> Expr {
    Expr::value(Value::Null)
}

pub fn text(value: &str) -> Expr {
    Expr::value(Value::SingleQuotedString(value.into()))
}

pub fn boolean(value: bool) -> Expr {
    Expr::value(Value::Boolean(value))
}

pub fn number(value: impl Into<i64>) -> Expr {
    Expr::value(Value::Number(value.into().to_string(), false))
}

pub fn array(elem: Vec<Expr>) -> Expr {
    Expr::Array(Array { elem, named: true })
}

pub fn cast(value: Expr, data_type: DataType) -> Expr {
    Expr::Cast {
        kind: CastKind::Cast,
        expr: value.into(),
        data_type,
        array: false,
        format: None,
    }
}

pub fn call(name: &str, arguments: Vec<Expr>) -> Expr {
    let unnamed = |argument| FunctionArg::Unnamed(FunctionArgExpr::Expr(argument));
    Expr::Function(Function {
        name: Ident::new(name).into(),
        uses_odbc_syntax: false,
        parameters: FunctionArguments::None,
        args: FunctionArguments::List(FunctionArgumentList {
            duplicate_treatment: None,
            args: arguments.into_iter().map(unnamed).collect(),
            clauses: Vec::new(),
        }),
        filter: None,
        null_treatment: None,
        over: None,
        within_group: Vec::new(),
    })
}

/// Returns a name as the planner reads it: in lower case, unless it has quotes.
pub fn folded(name: &Ident) -> String {
    match name.quote_style {
        Some(_) => name.value.clone(),
        None => name.value.to_ascii_lowercase(),
    }
}

/// Returns a name without its schema.
pub fn last_part(name: &ObjectName) -> String {
    let last = name.0.last().and_then(|part| part.as_ident());
    last.map(folded).unwrap_or_default()
}

pub fn arguments(call: &Function) -> Vec<&Expr> {
    let FunctionArguments::List(list) = &call.args else {
        return Vec::new();
    };
    let mut found = Vec::new();
    for argument in &list.args {
        if let FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) = argument {
            found.push(value);
        }
    }
    found
}

/// Reads a string constant, also through parentheses and casts to text.
pub fn text_of(expression: &Expr) -> Option<&str> {
    match expression {
        Expr::Nested(expr)
        | Expr::Cast {
            expr,
            data_type: DataType::Text | DataType::Varchar(None),
            ..
        } => text_of(expr),
        Expr::Value(constant) => match &constant.value {
            Value::SingleQuotedString(text) | Value::EscapedStringLiteral(text) => Some(text),
            _ => None,
        },
        _ => None,
    }
}

/// Reads the number of a placeholder such as `$1`.
pub fn placeholder(expression: &Expr) -> Option<usize> {
    let Expr::Value(constant) = expression else {
        return None;
    };
    let Value::Placeholder(name) = &constant.value else {
        return None;
    };
    let number: u16 = name.strip_prefix('$')?.parse().ok()?;
    (number > 0).then_some(number.into())
}

/// Says whether a name is that of a function which the parser takes for a column.
pub fn is_session_keyword(name: &Ident) -> bool {
    name.quote_style.is_none() && matches!(&*folded(name), "current_schema" | "current_role")
}
