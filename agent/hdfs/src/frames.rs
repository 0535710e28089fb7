//! The frames of Hadoop's RPC: a length, and then messages that each have a length of their own.

use bytes::Bytes;
use prost::Message;
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::{
    Error,
    messages::{AnswerHeader, CallHeader},
};

/// A listing of 1,000 long names takes under a tenth of this.
const MAX_FRAME_BYTES: u32 = 8 << 20;
const PROTOCOL_BUFFERS: i32 = 2;
const SUCCESS: i32 = 0;
const FATAL: i32 = 2;

/// One frame from a NameNode.
pub struct Answer {
    header: AnswerHeader,
    body: Bytes,
}

/// Returns a whole frame. `body` is one or more messages, each with its length.
pub fn encode(call_id: i32, client_id: &[u8], retry_count: i32, body: &[u8]) -> Vec<u8> {
    let header = CallHeader {
        kind: PROTOCOL_BUFFERS,
        operation: 0,
        call_id,
        client_id: client_id.to_vec(),
        retry_count,
    };
    let header = header.encode_length_delimited_to_vec();
    let length = (header.len() + body.len()) as u32;
    [&length.to_be_bytes(), &header[..], body].concat()
}

pub async fn read(from: &mut (impl AsyncRead + Unpin)) -> Result<Answer, Error> {
    let length = from.read_u32().await?;
    if length > MAX_FRAME_BYTES {
        return Err(Error::malformed());
    }
    let mut frame = vec![0; length as usize];
    from.read_exact(&mut frame).await?;
    let mut body = Bytes::from(frame);
    let header = AnswerHeader::decode_length_delimited(&mut body)?;
    Ok(Answer { header, body })
}

impl Answer {
    pub fn call_id(&self) -> i32 {
        self.header.call_id as i32
    }

    /// Whether it is an error after which the NameNode closes the connection.
    pub fn is_fatal(&self) -> bool {
        self.header.status == FATAL
    }

    pub fn into_body(self) -> Result<Bytes, Error> {
        let header = self.header;
        if header.status == SUCCESS {
            return Ok(self.body);
        }
        Err(Error::of_exception(&header.exception, &header.message))
    }
}
