//! PostgreSQL's ways to write an expression, and its functions that describe a session.

use std::mem;

use datafusion::sql::sqlparser::ast::{
    ArrayElemTypeDef, BinaryOperator, DataType, ExactNumberInfo, Expr, Function,
};

use datafusion::sql::sqlparser::{dialect::PostgreSqlDialect, parser::Parser};

use super::nodes::{
    arguments, array, boolean, call, cast, folded, is_session_keyword, last_part, null, number,
    text, text_of,
};
use crate::{
    pg_types,
    postgres::{
        values,
        variables::{SERVER_VERSION, Variables},
    },
    system::{self, DATABASE, SCHEMA},
};

/// What a query's constants can depend on.
pub struct Surroundings<'a> {
    pub user: &'a str,
    pub variables: &'a Variables,
    pub tables: &'a [datacache_crds::Table],
}

pub fn adapt(expression: &mut Expr, surroundings: &Surroundings) {
    if let Expr::BinaryOp { op, .. }
    | Expr::AnyOp { compare_op: op, .. }
    | Expr::AllOp { compare_op: op, .. } = expression
        && let Some(plain) = plain_operator(op)
    {
        *op = plain;
    }
    let adapted = match expression {
        Expr::Identifier(name) if is_session_keyword(name) => {
            session_function(&folded(name), &[], surroundings)
        }
        Expr::Function(function) => {
            unqualify(function);
            session_function(
                &last_part(&function.name),
                &arguments(function),
                surroundings,
            )
        }
        // Text is compared by its bytes, which is what these two mean here.
        Expr::Collate { expr, collation } if matches!(&*last_part(collation), "default" | "C") => {
            Some(take(expr))
        }
        Expr::Cast {
            expr, data_type, ..
        } => adapt_cast(expr, data_type, surroundings),
        Expr::Like {
            pattern,
            escape_char,
            ..
        }
        | Expr::ILike {
            pattern,
            escape_char,
            ..
        } => {
            let escape = escape_char
                .clone()
                .and_then(|escape| escape.into_string()?.parse().ok());
            if let Some((escape, constant)) = escape.zip(joined_text(pattern)) {
                **pattern = text(&with_backslashes(&constant, escape));
                *escape_char = None;
            }
            None
        }
        Expr::AnyOp {
            left,
            compare_op: BinaryOperator::Eq,
            right,
            ..
        } => in_list(left, right, false, surroundings),
        Expr::AllOp {
            left,
            compare_op: BinaryOperator::NotEq,
            right,
        } => in_list(left, right, true, surroundings),
        _ => None,
    };
    if let Some(adapted) = adapted {
        *expression = adapted;
    }
}

fn take(expression: &mut Expr) -> Expr {
    mem::replace(expression, null())
}

/// Reads a string constant, or several that `||` joins.
fn joined_text(expression: &Expr) -> Option<String> {
    match expression {
        Expr::BinaryOp {
            left,
            op: BinaryOperator::StringConcat,
            right,
        } => Some(joined_text(left)? + &joined_text(right)?),
        other => text_of(other).map(Into::into),
    }
}

/// Rewrites a pattern of LIKE for the only escape character that DataFusion has.
fn with_backslashes(pattern: &str, escape: char) -> String {
    let mut rewritten = String::new();
    let mut is_escaped = false;
    for character in pattern.chars() {
        is_escaped = if character == escape && !is_escaped {
            true
        } else {
            if character == '\\' || is_escaped && matches!(character, '%' | '_') {
                rewritten.push('\\');
            }
            rewritten.push(character);
            false
        };
    }
    rewritten
}

fn unqualify(function: &mut Function) {
    let parts = &mut function.name.0;
    if parts.len() == 2
        && parts[0]
            .as_ident()
            .is_some_and(|schema| folded(schema) == "pg_catalog")
    {
        parts.remove(0);
    }
}

/// Reads `OPERATOR(pg_catalog.~)` and its kind.
fn plain_operator(operator: &BinaryOperator) -> Option<BinaryOperator> {
    let BinaryOperator::PGCustomBinaryOperator(parts) = operator else {
        return None;
    };
    let comparison = format!("a {} b", parts.last()?);
    let parser = Parser::new(&PostgreSqlDialect {}).try_with_sql(&comparison);
    match parser.ok()?.parse_expr().ok()? {
        Expr::BinaryOp { op, .. } => Some(op),
        _ => None,
    }
}

/// Gives the value of a function that is the same for all rows.
fn session_function(name: &str, arguments: &[&Expr], surroundings: &Surroundings) -> Option<Expr> {
    let first = arguments.first().and_then(|first| text_of(first));
    Some(match name {
        "version" => {
            let own = env!("CARGO_PKG_VERSION");
            text(&format!(
                "PostgreSQL {SERVER_VERSION} (datacache-query {own})"
            ))
        }
        "current_database" | "current_catalog" | "pg_get_userbyid" => text(DATABASE),
        "current_schema" => text(SCHEMA),
        "current_schemas" => {
            let has_implicit = arguments.first() == Some(&&boolean(true));
            let schemas = [text("pg_catalog"), text(SCHEMA)];
            array(schemas[usize::from(!has_implicit)..].into())
        }
        "current_user" | "current_role" | "session_user" | "user" => text(surroundings.user),
        "current_setting" => surroundings.variables.get(first?).map_or(null(), text),
        "pg_encoding_to_char" => text("UTF8"),
        "pg_is_in_recovery" | "pg_is_other_temp_schema" => boolean(false),
        "pg_my_temp_schema" => number(0),
        "to_regtype" => type_oid(first?).map_or(cast(null(), DataType::BigInt(None)), number),
        // The system tables show only what the caller may read.
        _ if name.starts_with("pg_") && name.ends_with("_is_visible") => boolean(true),
        _ if name.starts_with("has_") && name.ends_with("_privilege") => {
            let asked = text_of(arguments.last()?)?.to_ascii_lowercase();
            boolean(
                ["select", "usage", "connect"]
                    .iter()
                    .any(|it| asked.contains(it)),
            )
        }
        // Nothing here has a comment, a default, a definition, a lock or a size on the server.
        "obj_description" | "col_description" | "shobj_description" => cast(null(), DataType::Text),
        "pg_size_pretty" | "pg_advisory_unlock_all" => cast(null(), DataType::Text),
        _ if name.starts_with("pg_get_") => cast(null(), DataType::Text),
        _ if name.starts_with("pg_") && name.ends_with("_size") => {
            cast(null(), DataType::BigInt(None))
        }
        _ => return None,
    })
}

fn type_oid(name: &str) -> Option<u32> {
    let is_named =
        |known: &&pg_types::Known| known.sql_name == name || known.element.name() == name;
    Some(pg_types::KNOWN.iter().find(is_named)?.element.oid())
}

/// Changes a cast's type where DataFusion knows it by another name, or returns what takes the
/// place of the cast.
fn adapt_cast(value: &mut Expr, to: &mut DataType, surroundings: &Surroundings) -> Option<Expr> {
    let name = match to {
        DataType::Custom(name, _) => last_part(name),
        DataType::Regclass => "regclass".into(),
        DataType::Float(ExactNumberInfo::None) => "float8".into(),
        _ => return None,
    };
    *to = match (&*name, text_of(value)) {
        ("regclass", Some(name)) => return Some(number(class_oid(name, surroundings))),
        ("regtype", Some(name)) => return type_oid(name).map(number),
        ("regtype", None) => return Some(call("format_type", vec![take(value), null()])),
        ("oid" | "regclass" | "int8", _) => DataType::BigInt(None),
        ("int4", _) => DataType::Int(None),
        ("int2", _) => DataType::SmallInt(None),
        ("float8", _) => DataType::DoublePrecision,
        ("bool", _) => DataType::Boolean,
        ("text" | "name" | "char" | "bpchar" | "varchar" | "regproc", _) => DataType::Text,
        _ => return None,
    };
    None
}

/// Returns the `oid` of a table that is named as in SQL.
fn class_oid(name: &str, surroundings: &Surroundings) -> u32 {
    let name = name.into();
    let spec = system::user_table(surroundings.tables, &name);
    system::oid(spec.map_or(name.table(), |spec| &spec.name))
}

/// Turns a comparison with all of a constant array into `IN`, by which files can be skipped.
fn in_list(
    value: &mut Expr,
    array: &Expr,
    negated: bool,
    surroundings: &Surroundings,
) -> Option<Expr> {
    let list = elements(array, surroundings)?;
    let expr = Box::new(take(value));
    if !list.is_empty() {
        return Some(Expr::InList {
            expr,
            list,
            negated,
        });
    }
    // The value stays, as it may be the aggregate that makes a query one row.
    Some(Expr::Nested(Box::new(Expr::BinaryOp {
        left: Expr::IsNull(expr).into(),
        op: if negated {
            BinaryOperator::Or
        } else {
            BinaryOperator::And
        },
        right: boolean(negated).into(),
    })))
}

fn elements(array: &Expr, surroundings: &Surroundings) -> Option<Vec<Expr>> {
    match array {
        Expr::Array(array) => Some(array.elem.clone()),
        Expr::Nested(inner) => elements(inner, surroundings),
        Expr::Cast {
            expr,
            data_type: DataType::Array(ArrayElemTypeDef::SquareBracket(to, _)),
            ..
        } => {
            let convert = |element| {
                let mut converted = cast(element, (**to).clone());
                adapt(&mut converted, surroundings);
                converted
            };
            Some(
                elements(expr, surroundings)?
                    .into_iter()
                    .map(convert)
                    .collect(),
            )
        }
        other => {
            let texts = values::elements(text_of(other)?)?.into_iter();
            Some(texts.map(|it| it.as_deref().map_or(null(), text)).collect())
        }
    }
}
