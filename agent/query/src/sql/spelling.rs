//! Lets a name without quotes find a column that has capitals.

use std::{
    collections::{HashMap, HashSet},
    ops::ControlFlow,
};

use datafusion::sql::sqlparser::ast::{
    ExcludeSelectItem, Expr, Ident, JoinConstraint, JoinOperator, ObjectName, ObjectNamePart,
    Query, Select, SelectItem, Statement, TableAlias, TableFactor, VisitMut, VisitorMut,
};

/// Hands every name of a column to a function: where it is used, and where it is given.
struct ColumnNames<F>(F);

impl<F: FnMut(&mut Ident)> ColumnNames<F> {
    fn in_alias(&mut self, alias: &mut TableAlias) {
        for column in &mut alias.columns {
            self.0(&mut column.name);
        }
    }

    fn in_list(&mut self, names: &mut [ObjectName]) {
        for name in names {
            if let Some(ObjectNamePart::Identifier(name)) = name.0.last_mut() {
                self.0(name);
            }
        }
    }

    fn in_join(&mut self, operator: &mut JoinOperator) {
        use JoinOperator::*;
        if let Join(on) | Inner(on) | Left(on) | LeftOuter(on) | Right(on) | RightOuter(on)
        | FullOuter(on) | LeftSemi(on) | RightSemi(on) | LeftAnti(on) | RightAnti(on) = operator
            && let JoinConstraint::Using(names) = on
        {
            self.in_list(names);
        }
    }
}

impl<F: FnMut(&mut Ident)> VisitorMut for ColumnNames<F> {
    type Break = ();

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<()> {
        for table in query.with.iter_mut().flat_map(|with| &mut with.cte_tables) {
            self.in_alias(&mut table.alias);
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<()> {
        for item in &mut select.projection {
            match item {
                SelectItem::ExprWithAlias { alias, .. } => self.0(alias),
                SelectItem::Wildcard(options) | SelectItem::QualifiedWildcard(_, options) => {
                    match &mut options.opt_exclude {
                        Some(ExcludeSelectItem::Single(name)) => {
                            self.in_list(std::slice::from_mut(name))
                        }
                        Some(ExcludeSelectItem::Multiple(names)) => self.in_list(names),
                        None => {}
                    }
                }
                _ => {}
            }
        }
        for join in select.from.iter_mut().flat_map(|from| &mut from.joins) {
            self.in_join(&mut join.join_operator);
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<()> {
        if let TableFactor::Table {
            alias: Some(alias), ..
        }
        | TableFactor::Derived {
            alias: Some(alias), ..
        } = table
        {
            self.in_alias(alias);
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expression: &mut Expr) -> ControlFlow<()> {
        match expression {
            Expr::Identifier(name) => self.0(name),
            Expr::CompoundIdentifier(parts) => parts.iter_mut().skip(1).for_each(&mut self.0),
            _ => {}
        }
        ControlFlow::Continue(())
    }
}

/// Spells each name without quotes as the tables' `columns` and the query's quoted names do, unless
/// they have it in several ways. Returns `None` if that changes nothing.
pub fn respell<'a>(
    statement: &Statement,
    columns: impl Iterator<Item = &'a String>,
) -> Option<Statement> {
    let mut statement = statement.clone();
    let mut spellings: HashMap<String, HashSet<String>> = HashMap::new();
    let mut note = |name: &String| {
        spellings
            .entry(name.to_lowercase())
            .or_default()
            .insert(name.clone());
    };
    columns.for_each(&mut note);
    let _ = statement.visit(&mut ColumnNames(|name: &mut Ident| {
        if name.quote_style.is_some() {
            note(&name.value);
        }
    }));
    let mut is_changed = false;
    let _ = statement.visit(&mut ColumnNames(|name: &mut Ident| {
        let plain = name.value.to_lowercase();
        let only = spellings.get(&plain).filter(|all| all.len() == 1);
        if let Some(spelling) = only.and_then(|all| all.iter().next())
            && name.quote_style.is_none()
            && *spelling != plain
        {
            name.value.clone_from(spelling);
            name.quote_style = Some('"');
            is_changed = true;
        }
    }));
    is_changed.then_some(statement)
}
