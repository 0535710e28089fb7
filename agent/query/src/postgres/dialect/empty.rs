//! Takes out the parts of a query that read a system table which never has a row.
//!
//! Clients ask for a table's keys, indexes, triggers and policies with more of PostgreSQL's SQL than
//! DataFusion has. There are none of those here, so such a part has no rows however it is written.

use std::{convert::Infallible, ops::ControlFlow};

use datafusion::{
    common::TableReference,
    sql::sqlparser::ast::{
        Expr, Function, FunctionArg, FunctionArguments, GroupByExpr, Ident, JoinOperator,
        ObjectName, Query, Select, SelectItem, SetExpr, Statement, TableFactor, TableWithJoins,
        Visit, VisitMut, VisitorMut, visit_expressions,
    },
};

use super::{
    columns::{marked, name_of},
    nodes::{arguments, boolean, folded, last_part, null, number, text, text_of},
};
use crate::system::{self, SCHEMA, SystemTable};

const AGGREGATES: [&str; 9] = [
    "array_agg",
    "bool_and",
    "bool_or",
    "count",
    "json_agg",
    "max",
    "min",
    "string_agg",
    "sum",
];

type Step = ControlFlow<Infallible>;

pub fn prune(statement: &mut Statement, tables: &[datacache_crds::Table]) {
    let mut pruner = Pruner {
        tables,
        ctes: Vec::new(),
    };
    let ControlFlow::Continue(()) = statement.visit(&mut pruner);
}

struct Pruner<'a> {
    tables: &'a [datacache_crds::Table],
    /// These names may hide a system table's.
    ctes: Vec<String>,
}

impl Pruner<'_> {
    fn is_empty_table(&self, name: &ObjectName) -> bool {
        let parts: Vec<_> = name
            .0
            .iter()
            .filter_map(|part| part.as_ident())
            .map(folded)
            .collect();
        let name = match &parts[..] {
            [table] if !self.ctes.contains(table) => TableReference::bare(&**table),
            [.., schema, table] => TableReference::partial(&**schema, &**table),
            _ => return false,
        };
        system::user_table(self.tables, &name).is_none()
            && SystemTable::named(&name).is_some_and(SystemTable::is_always_empty)
    }

    fn is_empty_factor(&self, factor: &TableFactor) -> bool {
        match factor {
            // No table has options, which psql lists in this way.
            TableFactor::Table {
                name,
                args: Some(list),
                ..
            } => {
                let is_options = |it: &FunctionArg| it.to_string().ends_with(".reloptions");
                name.to_string() == "pg_catalog.unnest" && list.args.iter().all(is_options)
            }
            TableFactor::Table { name, .. } => self.is_empty_table(name),
            TableFactor::Derived { subquery, .. } => is_pruned(subquery),
            TableFactor::NestedJoin {
                table_with_joins, ..
            } => self.is_empty_join(table_with_joins),
            _ => false,
        }
    }

    fn is_empty_join(&self, from: &TableWithJoins) -> bool {
        use JoinOperator::*;
        let first = self.is_empty_factor(&from.relation);
        from.joins
            .iter()
            .fold(first, |is_empty, join| match join.join_operator {
                Join(_) | Inner(_) | CrossJoin(_) => {
                    is_empty || self.is_empty_factor(&join.relation)
                }
                Left(_) | LeftOuter(_) => is_empty,
                _ => false,
            })
    }
}

impl VisitorMut for Pruner<'_> {
    type Break = Infallible;

    fn pre_visit_query(&mut self, query: &mut Query) -> Step {
        let ctes = query.with.iter().flat_map(|with| &with.cte_tables);
        self.ctes.extend(ctes.map(|cte| folded(&cte.alias.name)));
        ControlFlow::Continue(())
    }

    fn post_visit_select(&mut self, select: &mut Select) -> Step {
        if select.from.iter().any(|from| self.is_empty_join(from)) {
            take_rows_from(select);
        }
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, query: &mut Query) -> Step {
        if is_pruned(query) {
            query.order_by = None;
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expression: &mut Expr) -> Step {
        *expression = match expression {
            Expr::Subquery(subquery) if is_pruned(subquery) => null(),
            Expr::Exists { subquery, negated }
            | Expr::InSubquery {
                subquery, negated, ..
            } if is_pruned(subquery) => boolean(*negated),
            Expr::InSubquery {
                expr,
                subquery,
                negated,
            } if splits_search_path(subquery) => Expr::InList {
                expr: expr.clone(),
                list: vec![text(SCHEMA)],
                negated: *negated,
            },
            Expr::Case {
                operand: None,
                conditions,
                else_result,
                ..
            } if conditions
                .iter()
                .all(|when| when.result == null() && !has_call(&when.condition, |_| true))
                && else_result.as_deref().is_none_or(|last| *last == null()) =>
            {
                null()
            }
            Expr::Function(call) if matches!(&call.args, FunctionArguments::Subquery(it) if is_pruned(it)) => {
                super::nodes::array(Vec::new())
            }
            _ => return ControlFlow::Continue(()),
        };
        ControlFlow::Continue(())
    }
}

/// Leaves a SELECT only the names of its columns. One that aggregates without groups has one row.
fn take_rows_from(select: &mut Select) {
    let is_grouped =
        !matches!(&select.group_by, GroupByExpr::Expressions(keys, _) if keys.is_empty());
    let mut has_row = false;
    let mut items: Vec<SelectItem> = Vec::new();
    for (index, item) in select.projection.iter().enumerate() {
        let Some(name) = name_of(item) else { return };
        let mut value = null();
        if !is_grouped && aggregates(item) {
            match bare_aggregate(item).as_deref() {
                _ if select.having.is_some() => return,
                Some("count") => value = number(0),
                Some(_) => {}
                None => return,
            }
            has_row = true;
        } else if let SelectItem::UnnamedExpr(constant @ Expr::Value(_))
        | SelectItem::ExprWithAlias {
            expr: constant @ Expr::Value(_),
            ..
        } = item
        {
            value = constant.clone();
        }
        let is_taken = items
            .iter()
            .any(|item| name_of(item).as_ref() == Some(&name));
        let alias = match is_taken {
            true => marked(&name, index),
            false => Ident::with_quote('"', name),
        };
        items.push(SelectItem::ExprWithAlias { expr: value, alias });
    }
    select.projection = items;
    select.distinct = None;
    select.from.clear();
    select.selection = (!has_row).then(|| boolean(false));
    select.group_by = GroupByExpr::Expressions(Vec::new(), Vec::new());
    select.having = None;
}

/// Says whether any call in a part of a query is of some kind.
fn has_call(tree: &impl Visit, is_of_kind: impl Fn(&Function) -> bool) -> bool {
    let stop_at_one = |part: &Expr| match part {
        Expr::Function(call) if is_of_kind(call) => ControlFlow::Break(()),
        _ => ControlFlow::Continue(()),
    };
    visit_expressions(tree, stop_at_one).is_break()
}

fn aggregate_name(call: &Function) -> Option<String> {
    Some(last_part(&call.name)).filter(|name| call.over.is_none() && AGGREGATES.contains(&&**name))
}

fn bare_aggregate(item: &SelectItem) -> Option<String> {
    match item {
        SelectItem::UnnamedExpr(Expr::Function(call))
        | SelectItem::ExprWithAlias {
            expr: Expr::Function(call),
            ..
        } => aggregate_name(call),
        _ => None,
    }
}

fn aggregates(item: &SelectItem) -> bool {
    has_call(item, |call| aggregate_name(call).is_some())
}

/// Says whether a query is what [`take_rows_from`] leaves of one without rows.
fn is_pruned(query: &Query) -> bool {
    fn has_no_rows(body: &SetExpr) -> bool {
        match body {
            SetExpr::Select(select) => {
                select.from.is_empty()
                    && select.selection == Some(boolean(false))
                    && !select.projection.iter().any(aggregates)
            }
            SetExpr::SetOperation { left, right, .. } => has_no_rows(left) && has_no_rows(right),
            _ => false,
        }
    }
    has_no_rows(&query.body)
}

/// Grafana lists the schemas of the search path with a subquery that splits the setting's text.
/// Here the path has one schema.
fn splits_search_path(query: &Query) -> bool {
    let SetExpr::Select(select) = &*query.body else {
        return false;
    };
    let reads_it = |call: &Function| {
        last_part(&call.name) == "current_setting"
            && arguments(call).first().and_then(|it| text_of(it)) == Some("search_path")
    };
    let is_function =
        |from: &TableWithJoins| matches!(from.relation, TableFactor::Table { args: Some(_), .. });
    select.from.iter().all(is_function) && has_call(&select.from, reads_it)
}
