//! Writes the values of any column as JSON.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::{
    array::{Array, ArrayRef, AsArray},
    compute::cast,
    datatypes::{DataType, FieldRef, Float64Type},
    error::ArrowError,
    json::writer::{self, EncoderFactory, EncoderOptions, NullableEncoder, make_encoder},
};

pub fn encoder<'a>(
    field: &'a FieldRef,
    array: &'a dyn Array,
) -> Result<NullableEncoder<'a>, ArrowError> {
    static OPTIONS: LazyLock<EncoderOptions> = LazyLock::new(|| {
        EncoderOptions::default()
            .with_explicit_nulls(true)
            .with_encoder_factory(Arc::new(Factory))
    });
    make_encoder(field, array, &OPTIONS)
}

/// Writes NaN and the infinities as strings, where the library would write null. It also writes the
/// maps that the library refuses, whose keys are not text.
#[derive(Debug)]
struct Factory;

struct MapEncoder<'a> {
    offsets: &'a [i32],
    keys: ArrayRef,
    values: NullableEncoder<'a>,
}

struct FloatEncoder<'a> {
    values: Vec<f64>,
    finite: NullableEncoder<'a>,
}

impl EncoderFactory for Factory {
    fn make_default_encoder<'a>(
        &self,
        field: &'a FieldRef,
        array: &'a dyn Array,
        options: &'a EncoderOptions,
    ) -> Result<Option<NullableEncoder<'a>>, ArrowError> {
        static PLAIN: LazyLock<EncoderOptions> = LazyLock::new(EncoderOptions::default);
        if let Some(map) = array.as_map_opt().filter(|map| !map.key_type().is_string()) {
            let encoder = MapEncoder {
                offsets: map.value_offsets(),
                keys: cast(map.keys(), &DataType::Utf8)?,
                values: make_encoder(field, map.values(), options)?,
            };
            return Ok(Some(NullableEncoder::new(
                Box::new(encoder),
                map.nulls().cloned(),
            )));
        }
        if !array.data_type().is_floating() {
            return Ok(None);
        }
        let values = cast(array, &DataType::Float64)?
            .as_primitive::<Float64Type>()
            .values()
            .to_vec();
        let encoder = FloatEncoder {
            values,
            finite: make_encoder(field, array, &PLAIN)?,
        };
        Ok(Some(NullableEncoder::new(
            Box::new(encoder),
            array.nulls().cloned(),
        )))
    }
}

impl writer::Encoder for FloatEncoder<'_> {
    fn encode(&mut self, row: usize, text: &mut Vec<u8>) {
        match self.values[row] {
            value if value.is_nan() => text.extend(b"\"NaN\""),
            f64::INFINITY => text.extend(b"\"Infinity\""),
            f64::NEG_INFINITY => text.extend(b"\"-Infinity\""),
            _ => self.finite.encode(row, text),
        }
    }
}

impl writer::Encoder for MapEncoder<'_> {
    fn encode(&mut self, row: usize, text: &mut Vec<u8>) {
        let entries = self.offsets[row] as usize..self.offsets[row + 1] as usize;
        text.push(b'{');
        for entry in entries.clone() {
            if entry > entries.start {
                text.push(b',');
            }
            let key = serde_json::Value::from(self.keys.as_string::<i32>().value(entry));
            text.extend(format!("{key}:").bytes());
            if self.values.is_null(entry) {
                text.extend(b"null");
            } else {
                self.values.encode(entry, text);
            }
        }
        text.push(b'}');
    }
}
