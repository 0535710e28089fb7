//! Calls of Thrift's binary protocol, with values that know their fields only by number.

use std::{
    collections::BTreeMap,
    io::{self, BufReader, BufWriter, Read},
    net::{TcpStream, ToSocketAddrs},
    time::Duration,
};

use thrift::protocol::{
    TBinaryInputProtocol, TBinaryOutputProtocol, TFieldIdentifier, TInputProtocol, TListIdentifier,
    TMessageIdentifier, TMessageType, TOutputProtocol, TType,
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const IDLE_TIMEOUT: Duration = Duration::from_secs(20);
const MAX_ANSWER_BYTES: u64 = 32 << 20;
const MAX_DEPTH: usize = 16;

/// A value of any type. Those that nothing here needs are `Other`.
#[derive(Debug, Default)]
pub enum Value {
    #[default]
    Other,
    Short(i16),
    Text(String),
    List(Vec<Value>),
    Map(Vec<(Value, Value)>),
    Struct(BTreeMap<i16, Value>),
}

impl Value {
    /// Returns a field of a struct, or `Other` if there is none.
    pub fn field(&self, id: i16) -> &Self {
        match self {
            Self::Struct(fields) => fields.get(&id).unwrap_or(&Self::Other),
            _ => &Self::Other,
        }
    }

    pub fn text(&self) -> &str {
        match self {
            Self::Text(text) => text,
            _ => "",
        }
    }

    pub fn items(&self) -> &[Self] {
        match self {
            Self::List(items) => items,
            _ => &[],
        }
    }

    /// Returns the text under a key of a map, or an empty one.
    pub fn entry(&self, key: &str) -> &str {
        let Self::Map(pairs) = self else {
            return "";
        };
        let found = pairs
            .iter()
            .find(|(known, _)| known.text().eq_ignore_ascii_case(key));
        found.map_or("", |(_, value)| value.text())
    }

    /// Makes a struct whose fields are numbered from 1.
    pub fn of_fields(fields: impl IntoIterator<Item = Self>) -> Self {
        Self::Struct((1..).zip(fields).collect())
    }

    /// Only what requests hold can be written, and a list is of texts.
    fn write(&self, to: &mut dyn TOutputProtocol) -> thrift::Result<()> {
        match self {
            Self::Short(number) => to.write_i16(*number),
            Self::List(items) => {
                to.write_list_begin(&TListIdentifier::new(TType::String, items.len() as i32))?;
                items.iter().try_for_each(|item| item.write(to))
            }
            Self::Struct(fields) => {
                for (&id, value) in fields {
                    let kind = match value {
                        Self::Short(_) => TType::I16,
                        Self::List(_) => TType::List,
                        Self::Struct(_) => TType::Struct,
                        _ => TType::String,
                    };
                    to.write_field_begin(&TFieldIdentifier::new("", kind, id))?;
                    value.write(to)?;
                }
                to.write_field_stop()
            }
            _ => to.write_string(self.text()),
        }
    }

    fn read(from: &mut dyn TInputProtocol, kind: TType, depth: usize) -> thrift::Result<Self> {
        if depth > MAX_DEPTH {
            return Err(io::Error::other("its answer is nested too deeply").into());
        }
        let mut items = Vec::new();
        Ok(match kind {
            TType::String => Self::Text(String::from_utf8_lossy(&from.read_bytes()?).into()),
            TType::List => {
                let list = from.read_list_begin()?;
                for _ in 0..list.size {
                    items.push(Self::read(from, list.element_type, depth + 1)?);
                }
                Self::List(items)
            }
            TType::Map => {
                let map = from.read_map_begin()?;
                let mut pairs = Vec::new();
                for _ in 0..map.size {
                    let key = Self::read(from, map.key_type.unwrap_or(TType::Stop), depth + 1)?;
                    let value = Self::read(from, map.value_type.unwrap_or(TType::Stop), depth + 1)?;
                    pairs.push((key, value));
                }
                Self::Map(pairs)
            }
            TType::Struct => {
                let mut fields = BTreeMap::new();
                while let field = from.read_field_begin()?
                    && field.field_type != TType::Stop
                {
                    let value = Self::read(from, field.field_type, depth + 1)?;
                    fields.insert(field.id.unwrap_or_default(), value);
                }
                Self::Struct(fields)
            }
            _ => from.skip(kind).map(|()| Self::Other)?,
        })
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

/// One connection, whose calls block.
pub struct Connection(TcpStream);

impl Connection {
    pub fn open(address: &str) -> io::Result<Self> {
        let mut outcome = Err(io::Error::other("it has no address"));
        for address in address.to_socket_addrs()?.take(4) {
            outcome = outcome.or_else(|_| TcpStream::connect_timeout(&address, CONNECT_TIMEOUT));
        }
        let stream = outcome?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(IDLE_TIMEOUT))?;
        stream.set_write_timeout(Some(IDLE_TIMEOUT))?;
        Ok(Self(stream))
    }

    /// Returns the call's result, a struct. Its field 0 is the answer, and any other an exception.
    pub fn call(&mut self, method: &str, arguments: Vec<Value>) -> thrift::Result<Value> {
        let mut to = TBinaryOutputProtocol::new(BufWriter::new(&self.0), true);
        to.write_message_begin(&TMessageIdentifier::new(method, TMessageType::Call, 1))?;
        Value::of_fields(arguments).write(&mut to)?;
        to.flush()?;
        let answer = BufReader::new(&self.0).take(MAX_ANSWER_BYTES);
        let mut from = TBinaryInputProtocol::new(answer, true);
        let kind = from.read_message_begin()?.message_type;
        let result = Value::read(&mut from, TType::Struct, 0)?;
        if kind == TMessageType::Exception {
            return Err(io::Error::other(result.field(1).text().to_owned()).into());
        }
        Ok(result)
    }
}
