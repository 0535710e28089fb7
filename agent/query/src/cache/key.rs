//! The digest of an aggregation, in a form that rewording does not change.
//!
//! Invariant: two aggregations with the same digest, and the same filters open in a file, make the same partial result of
//! that file. Whatever is not known to keep this true is not cached.
//!
//! Every column is reduced to the stored columns and constants that it is computed from, so no name plays a part.

use std::collections::HashMap;

use datafusion::{
    arrow::row::{RowConverter, SortField},
    common::{
        DFSchema, JoinType,
        tree_node::{Transformed, TreeNode},
    },
    datasource::source_as_provider,
    logical_expr::{
        Aggregate, BinaryExpr, Expr, Join, LogicalPlan, Operator, TableScan, utils::split_binary,
    },
    scalar::ScalarValue,
};

use crate::{
    digest::{Digest, digest},
    scan::Source,
};

/// The error says why there is no key.
type Result<T> = std::result::Result<T, &'static str>;

const UNKNOWN: &str = "it has an expression that cannot be compared";

pub struct Key {
    /// Of everything but the scan's filters and files.
    pub digest: Digest,
    /// Of each of the scan's filters.
    pub filters: Vec<Digest>,
    /// The largest table, whose files' results are cached. Any others are dimensions.
    pub source: Source,
    pub scan: TableScan,
    /// Which input to follow at each operator, from the aggregation's to that scan.
    pub path: Vec<usize>,
    /// The positions of the group keys and of the aggregates, in the digest's order.
    pub groups: Vec<usize>,
    pub aggregates: Vec<usize>,
}

/// Rows, as the combinations of some relations' rows that meet some conditions.
#[derive(Default)]
struct Rows {
    relations: Vec<Digest>,
    conditions: Vec<Digest>,
    columns: Vec<Digest>,
}

#[derive(Default)]
struct Walk {
    /// How often each relation has been met, so that the two sides of a self-join stay apart.
    seen: HashMap<Digest, usize>,
    filters: Vec<Digest>,
}

pub fn reaches_outside(expression: &Expr) -> bool {
    matches!(
        expression,
        Expr::ScalarSubquery(_)
            | Expr::InSubquery(_)
            | Expr::Exists(_)
            | Expr::SetComparison(_)
            | Expr::OuterReferenceColumn(..)
            | Expr::Placeholder(_)
            | Expr::ScalarVariable(..)
    )
}

fn source_of(scan: &TableScan) -> Option<Source> {
    source_as_provider(&scan.source)
        .ok()?
        .downcast_ref::<Source>()
        .cloned()
}

/// The scan with the most bytes, and the way to it from the bottom up.
fn largest(plan: &LogicalPlan) -> Option<(Source, &TableScan, Vec<usize>)> {
    if let LogicalPlan::TableScan(scan) = plan {
        return Some((source_of(scan)?, scan, Vec::new()));
    }
    let below = plan
        .inputs()
        .into_iter()
        .enumerate()
        .filter_map(|(side, input)| Some((side, largest(input)?)));
    let (side, (source, scan, mut path)) =
        below.max_by_key(|(_, (source, ..))| (source.table.bytes, source.table.identity))?;
    path.push(side);
    Some((source, scan, path))
}

fn sorted(mut digests: Vec<Digest>) -> Vec<Digest> {
    digests.sort_unstable();
    digests
}

fn order(digests: &[Digest]) -> Vec<usize> {
    let mut order: Vec<_> = (0..digests.len()).collect();
    order.sort_by_key(|&at| digests[at]);
    order
}

impl Key {
    pub fn of(aggregate: &Aggregate) -> Result<Self> {
        let (source, scan, mut path) = largest(&aggregate.input).ok_or("it reads no table")?;
        path.reverse();
        let mut walk = Walk::default();
        let rows = walk.rows(&aggregate.input, Some(&path))?;
        let (groups, aggregates) = (
            rows.all(&aggregate.group_expr, aggregate.input.schema())?,
            rows.all(&aggregate.aggr_expr, aggregate.input.schema())?,
        );
        Ok(Self {
            digest: digest((
                rows.digest(),
                sorted(groups.clone()),
                sorted(aggregates.clone()),
            )),
            filters: walk.filters,
            source,
            scan: scan.clone(),
            path,
            groups: order(&groups),
            aggregates: order(&aggregates),
        })
    }
}

impl Walk {
    /// `path` leads on to the largest table, if that is below.
    fn rows(&mut self, plan: &LogicalPlan, path: Option<&[usize]>) -> Result<Rows> {
        let rest = path.and_then(|path| path.get(1..));
        match plan {
            LogicalPlan::TableScan(scan) => self.scan(scan, path.is_some()),
            LogicalPlan::SubqueryAlias(it) => self.rows(&it.input, rest),
            LogicalPlan::Projection(it) => {
                let rows = self.rows(&it.input, rest)?;
                Ok(Rows {
                    columns: rows.all(&it.expr, it.input.schema())?,
                    ..rows
                })
            }
            LogicalPlan::Filter(it) => {
                let mut rows = self.rows(&it.input, rest)?;
                rows.conditions.extend(rows.all(
                    split_binary(&it.predicate, Operator::And),
                    it.input.schema(),
                )?);
                Ok(rows)
            }
            LogicalPlan::Join(join) => self.join(join, path),
            LogicalPlan::Aggregate(_) if path.is_some() => Err("it runs on the result of another"),
            LogicalPlan::Aggregate(it)
                if it.group_expr.len() + it.aggr_expr.len() == it.schema.fields().len() =>
            {
                let rows = self.rows(&it.input, None)?;
                let (groups, aggregates) = (
                    rows.all(&it.group_expr, it.input.schema())?,
                    rows.all(&it.aggr_expr, it.input.schema())?,
                );
                let relation = digest(("aggregate", rows.digest(), sorted(groups.clone())));
                Ok(self.relation(relation, groups.into_iter().chain(aggregates)))
            }
            _ => Err(
                "something other than filters, projections and joins lies between it and its tables",
            ),
        }
    }

    fn relation(&mut self, what: Digest, columns: impl Iterator<Item = Digest>) -> Rows {
        let count = self
            .seen
            .entry(what)
            .and_modify(|count| *count += 1)
            .or_default();
        let relation = digest((what, *count));
        Rows {
            relations: vec![relation],
            conditions: Vec::new(),
            columns: columns.map(|it| digest(("column", relation, it))).collect(),
        }
    }

    fn scan(&mut self, scan: &TableScan, is_largest: bool) -> Result<Rows> {
        let table = source_of(scan)
            .filter(|_| scan.fetch.is_none())
            .ok_or("a limit cuts its scan short")?
            .table;
        let what = digest(("table", (!is_largest).then_some(table.identity)));
        let mut rows = self.relation(what, table.columns.iter().map(digest));
        let schema = DFSchema::try_from_qualified_schema(scan.table_name.clone(), &table.schema)
            .map_err(|_| UNKNOWN)?;
        let filters = rows.all(&scan.filters, &schema)?;
        *(if is_largest {
            &mut self.filters
        } else {
            &mut rows.conditions
        }) = filters;
        if let Some(projection) = &scan.projection {
            rows.columns = projection.iter().map(|&at| rows.columns[at]).collect();
        }
        Ok(rows)
    }

    fn join(&mut self, join: &Join, path: Option<&[usize]>) -> Result<Rows> {
        use JoinType::*;
        let side = path.and_then(|path| path.first().copied());
        // Each row of the largest table must be joined without regard to its other rows.
        match (join.join_type, side) {
            _ if join.null_aware && side.is_some() => return Err("it has NOT IN with a subquery"),
            (LeftMark | RightMark, _) => return Err("it has a subquery under OR"),
            (Inner, _)
            | (_, None)
            | (Left | LeftSemi | LeftAnti, Some(0))
            | (Right | RightSemi | RightAnti, Some(1)) => {}
            _ => {
                return Err(
                    "its join keeps rows by whether any file of the largest table has a match",
                );
            }
        }
        let below = |at| path.filter(|_| side == Some(at)).map(|path| &path[1..]);
        let (left, right) = (
            self.rows(&join.left, below(0))?,
            self.rows(&join.right, below(1))?,
        );
        let both = Rows {
            columns: [&left.columns[..], &right.columns].concat(),
            ..Rows::default()
        };
        let schema = join
            .left
            .schema()
            .join(join.right.schema())
            .map_err(|_| UNKNOWN)?;
        let mut on = both.all(
            join.filter
                .iter()
                .flat_map(|it| split_binary(it, Operator::And)),
            &schema,
        )?;
        for (a, b) in &join.on {
            let ends = vec![
                left.expression(a, join.left.schema())?,
                right.expression(b, join.right.schema())?,
            ];
            on.push(digest(("equal", join.null_equality, sorted(ends))));
        }
        if join.join_type == Inner {
            let conditions = [left.conditions, right.conditions, on].concat();
            return Ok(Rows {
                relations: [left.relations, right.relations].concat(),
                conditions,
                ..both
            });
        }
        let what = digest((
            "join",
            join.join_type,
            join.null_aware,
            left.digest(),
            right.digest(),
            sorted(on),
        ));
        let (left, right) = (
            left.columns.into_iter().map(|it| digest((0, it))),
            right.columns.into_iter().map(|it| digest((1, it))),
        );
        Ok(match join.join_type {
            LeftSemi | LeftAnti => self.relation(what, left),
            RightSemi | RightAnti => self.relation(what, right),
            _ => self.relation(what, left.chain(right)),
        })
    }
}

impl Rows {
    fn digest(&self) -> Digest {
        let mut conditions = sorted(self.conditions.clone());
        conditions.dedup();
        digest((sorted(self.relations.clone()), conditions))
    }

    fn all<'a>(
        &self,
        expressions: impl IntoIterator<Item = &'a Expr>,
        schema: &DFSchema,
    ) -> Result<Vec<Digest>> {
        expressions
            .into_iter()
            .map(|it| self.expression(it, schema))
            .collect()
    }

    fn expression(&self, expression: &Expr, schema: &DFSchema) -> Result<Digest> {
        use Operator::*;
        Ok(match expression {
            Expr::Alias(it) => self.expression(&it.expr, schema)?,
            Expr::Column(it) => *schema
                .maybe_index_of_column(it)
                .and_then(|at| self.columns.get(at))
                .ok_or(UNKNOWN)?,
            Expr::Literal(value, _) => literal(value).ok_or(UNKNOWN)?,
            Expr::BinaryExpr(BinaryExpr {
                op: op @ (And | Or),
                ..
            }) => digest((op, sorted(self.all(split_binary(expression, *op), schema)?))),
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
                match (op, self.all([&**left, &**right], schema)?) {
                    (Eq | NotEq | Plus | Multiply, sides) => digest((op, sorted(sides))),
                    (Gt | GtEq, sides) => {
                        digest((if *op == Gt { Lt } else { LtEq }, vec![sides[1], sides[0]]))
                    }
                    (_, sides) => digest((op, sides)),
                }
            }
            Expr::InList(it) => digest((
                "in",
                it.negated,
                self.expression(&it.expr, schema)?,
                sorted(self.all(&it.list, schema)?),
            )),
            Expr::AggregateFunction(it) if !it.params.order_by.is_empty() => {
                return Err("an aggregate has an order");
            }
            Expr::ScalarFunction(it)
                if it.func.signature().volatility
                    != datafusion::logical_expr::Volatility::Immutable =>
            {
                return Err(UNKNOWN);
            }
            _ if reaches_outside(expression) => return Err("it depends on a subquery's result"),
            _ => {
                // The node by itself, with a blank for each operand, and then its operands.
                let mut operands = Vec::new();
                let blanked = expression.clone().map_children(|operand| {
                    operands.push(operand);
                    Ok(Transformed::yes(Expr::default()))
                });
                digest((
                    "node",
                    blanked.map_err(|_| UNKNOWN)?.data,
                    self.all(&operands, schema)?,
                ))
            }
        })
    }
}

/// A value's own hash leaves out its time zone, and cuts nested values short.
fn literal(value: &ScalarValue) -> Option<Digest> {
    let converter = RowConverter::new(vec![SortField::new(value.data_type())]).ok()?;
    let rows = converter.convert_columns(&[value.to_array().ok()?]).ok()?;
    Some(digest(("literal", value.data_type(), rows.row(0).as_ref())))
}
