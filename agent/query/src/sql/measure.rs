//! Looks over a query before it is planned, for what is too large, and for clauses that the planner would ignore.

use std::{collections::HashMap, ops::ControlFlow, ptr};

use datafusion::sql::sqlparser::ast::{
    self, GroupByExpr, ObjectName, Spanned, TableFactor, Visitor,
};

use crate::failure::Failure;

/// Of one expression, in which `a AND b AND c` counts as three.
const MAX_DEPTH: usize = 256;
/// Tables, subqueries and branches of a union. A CTE counts each time that it is used.
const MAX_RELATIONS: usize = 128;

#[derive(Default)]
pub struct Measure {
    depth: usize,
    relations: usize,
    /// The CTEs whose ends have yet to come, each with the count of relations at its start.
    open_ctes: HashMap<*const ast::Query, (String, usize)>,
    /// By name, the relations that a use of one stands for. Planning takes time in proportion.
    ctes: HashMap<String, usize>,
    pub places: HashMap<String, (u64, u64)>,
}

fn refuse(is_there: bool, what: &str) -> ControlFlow<Failure> {
    if is_there {
        ControlFlow::Break(Failure::bad(format_args!("{what} is not supported")))
    } else {
        ControlFlow::Continue(())
    }
}

fn branches(body: &ast::SetExpr) -> usize {
    let (mut open, mut count) = (vec![body], 0);
    while let Some(body) = open.pop() {
        match body {
            ast::SetExpr::SetOperation { left, right, .. } => open.extend([&**left, &**right]),
            _ => count += 1,
        }
    }
    count
}

impl Measure {
    fn count(&mut self, relations: usize) -> ControlFlow<Failure> {
        self.relations += relations;
        match self.relations {
            ..=MAX_RELATIONS => ControlFlow::Continue(()),
            _ => ControlFlow::Break(Failure::bad(format_args!(
                "a query may have {MAX_RELATIONS} tables and subqueries at most"
            ))),
        }
    }
}

impl Visitor for Measure {
    type Break = Failure;

    fn pre_visit_query(&mut self, query: &ast::Query) -> ControlFlow<Failure> {
        let ctes = query.with.iter().flat_map(|with| &with.cte_tables);
        self.open_ctes.extend(ctes.map(|cte| {
            (
                &raw const *cte.query,
                (cte.alias.name.value.to_lowercase(), 0),
            )
        }));
        self.open_ctes
            .entry(query)
            .and_modify(|(_, before)| *before = self.relations);
        self.count(branches(&query.body))
    }

    fn post_visit_query(&mut self, query: &ast::Query) -> ControlFlow<Failure> {
        if let Some((name, before)) = self.open_ctes.remove(&ptr::from_ref(query)) {
            let weight = self.ctes.entry(name).or_default();
            (*weight, self.relations) = ((*weight).max(self.relations - before), before + 1);
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &ast::Select) -> ControlFlow<Failure> {
        let (GroupByExpr::All(modifiers) | GroupByExpr::Expressions(_, modifiers)) =
            &select.group_by;
        refuse(select.prewhere.is_some(), "PREWHERE")?;
        refuse(!select.connect_by.is_empty(), "CONNECT BY")?;
        refuse(!modifiers.is_empty(), "GROUP BY … WITH")
    }

    fn pre_visit_table_factor(&mut self, table: &TableFactor) -> ControlFlow<Failure> {
        refuse(
            matches!(
                table,
                TableFactor::Table {
                    sample: Some(_),
                    ..
                } | TableFactor::Derived {
                    sample: Some(_),
                    ..
                }
            ),
            "TABLESAMPLE",
        )?;
        refuse(
            matches!(table, TableFactor::Table { version, partitions, .. } if version.is_some() || !partitions.is_empty()),
            "choosing a table's version or partitions",
        )
    }

    fn pre_visit_relation(&mut self, name: &ObjectName) -> ControlFlow<Failure> {
        let last = name
            .0
            .last()
            .and_then(|part| part.as_ident())
            .map(|it| it.value.to_lowercase())
            .unwrap_or_default();
        let weight = self.ctes.get(&last).copied().unwrap_or(1);
        self.places
            .entry(last)
            .or_insert((name.span().start.line, name.span().start.column));
        self.count(weight)
    }

    fn pre_visit_expr(&mut self, _: &ast::Expr) -> ControlFlow<Failure> {
        self.depth += 1;
        match self.depth {
            ..=MAX_DEPTH => ControlFlow::Continue(()),
            _ => ControlFlow::Break(Failure::bad(format_args!(
                "an expression may be nested {MAX_DEPTH} deep at most"
            ))),
        }
    }

    fn post_visit_expr(&mut self, _: &ast::Expr) -> ControlFlow<Failure> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }
}
