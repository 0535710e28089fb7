//! Results as JSON, CSV or an Arrow stream, batch by batch.

use datacache_crds::admin::QueryProfile;
use datafusion::{
    arrow::{
        array::{Array, AsArray, RecordBatch},
        compute::cast,
        csv,
        datatypes::{DataType, FieldRef, Float64Type, SchemaRef},
        error::ArrowError,
        ipc::writer::StreamWriter,
        json::writer::{self, EncoderFactory, EncoderOptions, NullableEncoder, make_encoder},
    },
    error::Result,
};
use http::StatusCode;
use serde_json::json;

use crate::failure::Failure;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Json,
    Csv,
    Arrow,
}

impl Format {
    pub fn media_type(self) -> &'static str {
        [
            "application/json",
            "text/csv",
            "application/vnd.apache.arrow.stream",
        ][self as usize]
    }

    /// By the weights in `accept`, a named type before a wildcard, and then by their order.
    pub fn negotiate(accept: &str) -> Result<Self, Failure> {
        let all = [Self::Json, Self::Csv, Self::Arrow];
        let offer = |entry: &str| {
            let mut parts = entry.split(';').map(str::trim);
            let name = parts.next()?.to_ascii_lowercase();
            let weight = parts
                .find_map(|it| it.strip_prefix("q=")?.parse::<f32>().ok())
                .map_or(1000, |it| (it * 1000.0) as u32);
            let stem = name.strip_suffix("*/*").or(name.strip_suffix('*'));
            let format = all.into_iter().find(|it| {
                stem.map_or(it.media_type() == name, |stem| {
                    it.media_type().starts_with(stem)
                })
            })?;
            (weight > 0).then_some(((weight, stem.is_none()), format))
        };
        let refusal = || {
            Failure::new(
                StatusCode::NOT_ACCEPTABLE,
                format_args!(
                    "Accept must allow one of {}",
                    all.map(Self::media_type).join(", ")
                ),
            )
        };
        accept
            .rsplit(',')
            .filter_map(offer)
            .max_by_key(|(rank, _)| *rank)
            .map(|(_, format)| format)
            .ok_or_else(refusal)
    }
}

pub enum Encoder {
    Json { text: Vec<u8>, has_rows: bool },
    Csv(Vec<u8>),
    Arrow(Box<StreamWriter<Vec<u8>>>),
}

impl Encoder {
    pub fn new(format: Format, schema: &SchemaRef) -> Result<Self> {
        Ok(match format {
            Format::Json => {
                let (names, types): (Vec<_>, Vec<_>) = schema
                    .fields()
                    .iter()
                    .map(|it| (it.name(), it.data_type().to_string()))
                    .unzip();
                Self::Json {
                    text: format!(
                        r#"{{"columns":{},"types":{},"rows":["#,
                        json!(names),
                        json!(types)
                    )
                    .into(),
                    has_rows: false,
                }
            }
            Format::Csv => {
                let mut text = Vec::new();
                csv::Writer::new(&mut text).write(&RecordBatch::new_empty(schema.clone()))?;
                Self::Csv(text)
            }
            Format::Arrow => Self::Arrow(StreamWriter::try_new(Vec::new(), schema)?.into()),
        })
    }

    /// What has been written. The caller may take it.
    pub fn buffer(&mut self) -> &mut Vec<u8> {
        match self {
            Self::Json { text, .. } | Self::Csv(text) => text,
            Self::Arrow(writer) => writer.get_mut(),
        }
    }

    pub fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        match self {
            Self::Csv(text) => csv::WriterBuilder::new()
                .with_header(false)
                .build(text)
                .write(batch)?,
            Self::Arrow(writer) => writer.write(&crate::cache::compact(batch)?)?,
            Self::Json { text, has_rows } => {
                let options = EncoderOptions::default()
                    .with_explicit_nulls(true)
                    .with_encoder_factory(std::sync::Arc::new(Floats));
                let columns = batch.schema_ref().fields().iter().zip(batch.columns());
                let mut columns = columns
                    .map(|(field, array)| make_encoder(field, array, &options))
                    .collect::<Result<Vec<_>, _>>()?;
                for row in 0..batch.num_rows() {
                    text.extend(if std::mem::replace(has_rows, true) {
                        &b",\n["[..]
                    } else {
                        b"\n["
                    });
                    for (at, column) in columns.iter_mut().enumerate() {
                        text.extend((at > 0).then_some(b','));
                        if column.is_null(row) {
                            text.extend(b"null")
                        } else {
                            column.encode(row, text)
                        }
                    }
                    text.push(b']');
                }
            }
        }
        Ok(())
    }

    pub fn finish(self, profile: &QueryProfile) -> Result<Vec<u8>> {
        Ok(match self {
            Self::Json { text, .. } => [
                text,
                format!("],\n\"profile\":{}}}\n", json!(profile)).into(),
            ]
            .concat(),
            Self::Csv(text) => text,
            Self::Arrow(writer) => writer.into_inner()?,
        })
    }
}

/// Writes NaN and the infinities as strings. The library would write them as null.
#[derive(Debug)]
struct Floats;

struct FloatEncoder<'a> {
    wide: Vec<f64>,
    finite: NullableEncoder<'a>,
}

impl EncoderFactory for Floats {
    fn make_default_encoder<'a>(
        &self,
        field: &'a FieldRef,
        array: &'a dyn Array,
        _: &'a EncoderOptions,
    ) -> Result<Option<NullableEncoder<'a>>, ArrowError> {
        static PLAIN: std::sync::LazyLock<EncoderOptions> =
            std::sync::LazyLock::new(EncoderOptions::default);
        if !array.data_type().is_floating() {
            return Ok(None);
        }
        let wide = cast(array, &DataType::Float64)?
            .as_primitive::<Float64Type>()
            .values()
            .to_vec();
        let encoder = FloatEncoder {
            wide,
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
        match self.wide[row] {
            value if value.is_nan() => text.extend(b"\"NaN\""),
            f64::INFINITY => text.extend(b"\"Infinity\""),
            f64::NEG_INFINITY => text.extend(b"\"-Infinity\""),
            _ => self.finite.encode(row, text),
        }
    }
}
