//! A sum of integers that fails where it would wrap. It is slower than a sum of decimals, and stands
//! only where DataFusion allows none.

use std::{collections::HashMap, sync::Arc};

use datafusion::{
    arrow::{
        array::{ArrayRef, AsArray, Decimal128Array, ListArray},
        buffer::OffsetBuffer,
        compute::cast,
        datatypes::{DataType, Decimal128Type, Field, FieldRef},
    },
    error::Result,
    logical_expr::{
        Accumulator, AggregateUDF, AggregateUDFImpl, Signature, Volatility,
        function::{AccumulatorArgs, StateFieldsArgs},
    },
    scalar::ScalarValue,
};

const TOTAL: DataType = DataType::Decimal128(38, 0);

pub fn function() -> Arc<AggregateUDF> {
    Arc::new(ExactSum(Signature::any(1, Volatility::Immutable)).into())
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct ExactSum(Signature);

impl AggregateUDFImpl for ExactSum {
    /// Other operators of a plan find the result by this name.
    fn name(&self) -> &str {
        "sum"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(arguments[0].clone())
    }

    fn accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(Total {
            data_type: call.return_type().clone(),
            sum: 0,
            terms: 0,
            distinct: call.is_distinct.then(HashMap::new),
        }))
    }

    fn state_fields(&self, call: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        let terms = Field::new(call.name, DataType::new_list(TOTAL, true), true);
        Ok(vec![terms.into()])
    }
}

#[derive(Debug)]
struct Total {
    data_type: DataType,
    sum: i128,
    terms: i64,
    /// In a distinct sum, this says how often each value occurs.
    distinct: Option<HashMap<i128, i64>>,
}

impl Total {
    /// Adds each value with a `step` of 1, and takes it away with -1.
    fn count(&mut self, values: &ArrayRef, step: i64) -> Result<()> {
        for value in cast(values, &TOTAL)?
            .as_primitive::<Decimal128Type>()
            .iter()
            .flatten()
        {
            if let Some(distinct) = &mut self.distinct {
                let before = distinct.remove(&value).unwrap_or(0);
                if before + step != 0 {
                    distinct.insert(value, before + step);
                    if before != 0 {
                        continue;
                    }
                }
            }
            self.sum += value * i128::from(step);
            self.terms += step;
        }
        Ok(())
    }

    fn total(&self) -> Option<i128> {
        (self.terms > 0).then_some(self.sum)
    }
}

impl Accumulator for Total {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.count(&values[0], 1)
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.count(&values[0], -1)
    }

    /// The state is a list of terms that add up to the same.
    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        let terms = match &self.distinct {
            Some(distinct) => Decimal128Array::from_iter_values(distinct.keys().copied()),
            None => Decimal128Array::from_iter_values(self.total()),
        };
        let offsets = OffsetBuffer::from_lengths([terms.len()]);
        let item = Field::new_list_field(TOTAL, true).into();
        let list = ListArray::new(item, offsets, Arc::new(terms.with_data_type(TOTAL)), None);
        Ok(vec![ScalarValue::List(list.into())])
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        let mut lists = states[0].as_list::<i32>().iter().flatten();
        lists.try_for_each(|terms| self.count(&terms, 1))
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        ScalarValue::Decimal128(self.total(), 38, 0).cast_to(&self.data_type)
    }

    fn size(&self) -> usize {
        let entries = self.distinct.as_ref().map_or(0, HashMap::capacity);
        size_of_val(self) + entries * size_of::<(i128, i64)>()
    }
}
