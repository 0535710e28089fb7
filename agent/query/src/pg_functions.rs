//! The functions of PostgreSQL's that clients call on the rows of its catalog.

use std::sync::Arc;

use datafusion::{
    arrow::{
        array::{ArrayRef, AsArray, StringArray},
        datatypes::{DataType, Int64Type},
    },
    logical_expr::{ColumnarValue, ScalarUDF, Volatility, create_udf},
    sql::sqlparser::keywords::{
        ALL_KEYWORDS, ALL_KEYWORDS_INDEX, RESERVED_FOR_COLUMN_ALIAS, RESERVED_FOR_TABLE_ALIAS,
    },
};

use crate::pg_types;

pub fn all() -> impl Iterator<Item = ScalarUDF> {
    [
        function("format_type", vec![DataType::Int64; 2], format_type),
        function("quote_ident", vec![DataType::Utf8], quote_ident),
    ]
    .into_iter()
}

fn function(
    name: &str,
    arguments: Vec<DataType>,
    call: fn(&[ArrayRef]) -> StringArray,
) -> ScalarUDF {
    let invoke = move |values: &[ColumnarValue]| {
        let arrays = ColumnarValue::values_to_arrays(values)?;
        Ok(ColumnarValue::Array(Arc::new(call(&arrays))))
    };
    create_udf(
        name,
        arguments,
        DataType::Utf8,
        Volatility::Immutable,
        Arc::new(invoke),
    )
}

fn format_type(arguments: &[ArrayRef]) -> StringArray {
    let [oids, modifiers] = [0, 1].map(|index| arguments[index].as_primitive::<Int64Type>());
    let name = |(oid, modifier): (Option<i64>, Option<i64>)| {
        let modifier = modifier.and_then(|modifier| modifier.try_into().ok());
        Some(pg_types::format(
            oid?.try_into().ok()?,
            modifier.unwrap_or(-1),
        ))
    };
    oids.iter().zip(modifiers).map(name).collect()
}

fn quote_ident(arguments: &[ArrayRef]) -> StringArray {
    let quote = |name: &str| match needs_quotes(name) {
        true => format!("\"{}\"", name.replace('"', "\"\"")),
        false => name.into(),
    };
    let names = arguments[0].as_string::<i32>();
    names.iter().map(|name| name.map(quote)).collect()
}

fn needs_quotes(name: &str) -> bool {
    let is_initial = |letter: char| letter.is_ascii_lowercase() || letter == '_';
    let is_plain = name.starts_with(is_initial)
        && name.chars().all(|it| is_initial(it) || it.is_ascii_digit());
    let keyword = ALL_KEYWORDS.binary_search(&&*name.to_ascii_uppercase());
    let is_reserved = keyword.is_ok_and(|index| {
        let keyword = &ALL_KEYWORDS_INDEX[index];
        RESERVED_FOR_COLUMN_ALIAS.contains(keyword) || RESERVED_FOR_TABLE_ALIAS.contains(keyword)
    });
    !is_plain || is_reserved
}
