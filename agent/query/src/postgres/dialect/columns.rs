//! Names a result's columns as PostgreSQL does.
//!
//! DataFusion refuses two columns of one name, so such a name gets a mark and a number here, which
//! the client is not shown.

use std::{collections::HashSet, mem};

use datafusion::sql::sqlparser::ast::{
    Expr, Ident, OrderByKind, Query, SelectItem, SetExpr, Statement,
};

use super::nodes::{folded, is_session_keyword, last_part, null};

const MARK: char = '\0';

pub fn shown_name(name: &str) -> &str {
    name.split(MARK).next().unwrap_or_default()
}

pub fn name(statement: &mut Statement) {
    if let Statement::Query(query) = statement {
        name_in(&mut query.body);
        order_by_results(query);
    }
}

/// Lets a name in ORDER BY mean the result's column, also where that now has a mark.
fn order_by_results(query: &mut Query) {
    let mut body = &*query.body;
    while let SetExpr::SetOperation { left, .. } = body {
        body = left;
    }
    let (SetExpr::Select(select), Some(OrderByKind::Expressions(keys))) =
        (body, query.order_by.as_mut().map(|order| &mut order.kind))
    else {
        return;
    };
    for key in keys {
        let Expr::Identifier(name) = &mut key.expr else {
            continue;
        };
        let all = select.projection.iter().filter_map(name_of);
        let matching: Vec<_> = all.filter(|it| shown_name(it) == folded(name)).collect();
        if let [only] = &matching[..]
            && only.contains(MARK)
        {
            *name = Ident::with_quote('"', only);
        }
    }
}

fn name_in(body: &mut SetExpr) {
    match body {
        SetExpr::Select(select) => name_items(&mut select.projection),
        SetExpr::Query(query) => name_in(&mut query.body),
        SetExpr::SetOperation { left, right, .. } => {
            name_in(left);
            name_in(right);
        }
        _ => {}
    }
}

fn name_items(items: &mut [SelectItem]) {
    let mut taken = HashSet::new();
    for (index, item) in items.iter_mut().enumerate() {
        let (SelectItem::UnnamedExpr(value) | SelectItem::ExprWithAlias { expr: value, .. }) = item
        else {
            continue;
        };
        let is_column = is_column(value);
        let Some(name) = name_of(item) else { continue };
        let is_named = is_column || matches!(item, SelectItem::ExprWithAlias { .. });
        if is_named && taken.insert(shown_name(&name).to_owned()) {
            continue;
        }
        if let SelectItem::UnnamedExpr(value) | SelectItem::ExprWithAlias { expr: value, .. } = item
        {
            *item = SelectItem::ExprWithAlias {
                expr: mem::replace(value, null()),
                alias: marked(&name, index),
            };
        }
    }
}

fn is_column(value: &Expr) -> bool {
    match value {
        Expr::Identifier(name) => !is_session_keyword(name),
        other => matches!(other, Expr::CompoundIdentifier(_)),
    }
}

pub fn marked(name: &str, index: usize) -> Ident {
    Ident::with_quote('"', format!("{}{MARK}{index}", shown_name(name)))
}

/// Returns the name of an item, unless that is a wildcard.
pub fn name_of(item: &SelectItem) -> Option<String> {
    match item {
        SelectItem::ExprWithAlias { alias, .. } => Some(folded(alias)),
        SelectItem::UnnamedExpr(value) => Some(derived_name(value).unwrap_or("?column?".into())),
        _ => None,
    }
}

fn derived_name(value: &Expr) -> Option<String> {
    match value {
        Expr::Identifier(name) => Some(folded(name)),
        Expr::CompoundIdentifier(parts) => parts.last().map(folded),
        Expr::Function(call) => Some(last_part(&call.name)),
        Expr::Cast { expr, .. } | Expr::Nested(expr) | Expr::Collate { expr, .. } => {
            derived_name(expr)
        }
        Expr::Case { .. } => Some("case".into()),
        Expr::Extract { .. } => Some("extract".into()),
        Expr::Exists { .. } => Some("exists".into()),
        Expr::Array(_) => Some("array".into()),
        _ => None,
    }
}
