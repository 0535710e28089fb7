//! Looks over a query before it is planned, for what is too large, and for clauses that the planner
//! would ignore.

use std::{collections::HashMap, ops::ControlFlow, ptr};

use datafusion::sql::sqlparser::ast::{
    self, GroupByExpr, ObjectName, Spanned, TableFactor, Visitor,
};

use crate::failure::Failure;

/// The deepest that one expression may be. `a AND b AND c` counts as three.
const MAX_DEPTH: usize = 256;
/// The most tables, subqueries and branches of a union. A CTE counts each time that it is used.
const MAX_RELATIONS: usize = 128;

/// A visitor that stops at the first thing that a query may not have.
#[derive(Default)]
pub struct LimitCheck {
    depth: usize,
    relations: usize,
    /// The CTEs whose ends have yet to come.
    open_ctes: HashMap<*const ast::Query, OpenCte>,
    /// For each CTE's name, the relations that one use of it stands for. Planning takes time in
    /// proportion.
    cte_relations: HashMap<String, usize>,
    /// The line and column where each table is first named.
    pub positions: HashMap<String, (u64, u64)>,
}

struct OpenCte {
    name: String,
    relations_before: usize,
}

fn refuse_if(is_present: bool, what: &str) -> ControlFlow<Failure> {
    if is_present {
        ControlFlow::Break(Failure::bad_request(format_args!(
            "{what} is not supported"
        )))
    } else {
        ControlFlow::Continue(())
    }
}

/// Counts the branches of a union, without recursion.
fn branches(body: &ast::SetExpr) -> usize {
    let mut pending = vec![body];
    let mut count = 0;
    while let Some(body) = pending.pop() {
        match body {
            ast::SetExpr::SetOperation { left, right, .. } => pending.extend([&**left, &**right]),
            _ => count += 1,
        }
    }
    count
}

impl LimitCheck {
    fn count(&mut self, relations: usize) -> ControlFlow<Failure> {
        self.relations += relations;
        if self.relations > MAX_RELATIONS {
            return ControlFlow::Break(Failure::bad_request(format_args!(
                "a query may have {MAX_RELATIONS} tables and subqueries at most"
            )));
        }
        ControlFlow::Continue(())
    }
}

impl Visitor for LimitCheck {
    type Break = Failure;

    fn pre_visit_query(&mut self, query: &ast::Query) -> ControlFlow<Failure> {
        for cte in query.with.iter().flat_map(|with| &with.cte_tables) {
            let open = OpenCte {
                name: cte.alias.name.value.to_lowercase(),
                relations_before: 0,
            };
            self.open_ctes.insert(&raw const *cte.query, open);
        }
        if let Some(cte) = self.open_ctes.get_mut(&ptr::from_ref(query)) {
            cte.relations_before = self.relations;
        }
        self.count(branches(&query.body))
    }

    fn post_visit_query(&mut self, query: &ast::Query) -> ControlFlow<Failure> {
        if let Some(cte) = self.open_ctes.remove(&ptr::from_ref(query)) {
            // The definition counts as one. Its relations count wherever it is used.
            let weight = self.cte_relations.entry(cte.name).or_default();
            *weight = (*weight).max(self.relations - cte.relations_before);
            self.relations = cte.relations_before + 1;
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &ast::Select) -> ControlFlow<Failure> {
        let (GroupByExpr::All(modifiers) | GroupByExpr::Expressions(_, modifiers)) =
            &select.group_by;
        refuse_if(select.prewhere.is_some(), "PREWHERE")?;
        refuse_if(!select.connect_by.is_empty(), "CONNECT BY")?;
        refuse_if(!modifiers.is_empty(), "GROUP BY … WITH")
    }

    fn pre_visit_table_factor(&mut self, table: &TableFactor) -> ControlFlow<Failure> {
        match table {
            TableFactor::Table {
                sample,
                version,
                partitions,
                ..
            } => {
                refuse_if(sample.is_some(), "TABLESAMPLE")?;
                refuse_if(
                    version.is_some() || !partitions.is_empty(),
                    "choosing a table's version or partitions",
                )
            }
            TableFactor::Derived { sample, .. } => refuse_if(sample.is_some(), "TABLESAMPLE"),
            _ => ControlFlow::Continue(()),
        }
    }

    fn pre_visit_relation(&mut self, name: &ObjectName) -> ControlFlow<Failure> {
        let last = name
            .0
            .last()
            .and_then(|part| part.as_ident())
            .map(|identifier| identifier.value.to_lowercase())
            .unwrap_or_default();
        let weight = self.cte_relations.get(&last).copied().unwrap_or(1);
        let start = name.span().start;
        self.positions
            .entry(last)
            .or_insert((start.line, start.column));
        self.count(weight)
    }

    fn pre_visit_expr(&mut self, _: &ast::Expr) -> ControlFlow<Failure> {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            return ControlFlow::Break(Failure::bad_request(format_args!(
                "an expression may be nested {MAX_DEPTH} deep at most"
            )));
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, _: &ast::Expr) -> ControlFlow<Failure> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }
}
