//! Decodes an `aws-chunked` body, and verifies its chunks, length and trailer.
//!
//! Data comes out before its chunk is verified, so a chunk of any size needs no buffer. The caller
//! must therefore keep the end of the data from the origin until `finish` has passed.

use bytes::{Buf, Bytes};
use sha2::{Digest, Sha256};

use crate::s3::Checksum;
use crate::{
    auth::{ChunkVerifier, Signature, from_hex},
    s3::{Code, S3Error},
};

/// This limits a chunk's header, and each line of the trailer.
const MAX_LINE_BYTES: usize = 256;
const MAX_TRAILER_LINES: u8 = 8;

/// The state of one body between the pieces in which it arrives.
pub struct Decoder {
    state: State,
    line: Vec<u8>,
    /// What x-amz-decoded-content-length promises beyond the chunks that have begun.
    unannounced_bytes: u64,
    verifier: Option<Box<ChunkVerifier>>,
    chunk_hash: Sha256,
    chunk_signature: Signature,
    pub checksum: Option<Checksum>,
    trailer_value: Option<String>,
    trailer_signature: Option<Signature>,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Header,
    Data { left_bytes: u64 },
    DataEnd,
    Trailer { lines: u8 },
}

fn malformed(what: &'static str) -> S3Error {
    Code::IncompleteBody.because(format!("The aws-chunked body is not valid: {what}."))
}

fn bad_signature() -> S3Error {
    Code::SignatureDoesNotMatch
        .because("The signature of a chunk or of the trailer does not match.")
}

impl Decoder {
    /// `verifier` is for signed chunks, and `checksum` for the trailer that x-amz-trailer names.
    pub fn new(
        decoded_bytes: u64,
        verifier: Option<Box<ChunkVerifier>>,
        checksum: Option<Checksum>,
    ) -> Self {
        Self {
            state: State::Header,
            line: Vec::new(),
            unannounced_bytes: decoded_bytes,
            verifier,
            chunk_hash: Sha256::new(),
            chunk_signature: [0; 32],
            checksum,
            trailer_value: None,
            trailer_signature: None,
        }
    }

    /// Consumes `input` up to the next run of data and returns that run, or `None` when `input` is
    /// used up.
    pub fn decode(&mut self, input: &mut Bytes) -> Result<Option<Bytes>, S3Error> {
        while !input.is_empty() {
            if let State::Data { left_bytes } = self.state {
                let data = input.split_to(left_bytes.min(input.len() as u64) as usize);
                let left_bytes = left_bytes - data.len() as u64;
                self.state = if left_bytes == 0 {
                    State::DataEnd
                } else {
                    State::Data { left_bytes }
                };
                if self.verifier.is_some() {
                    self.chunk_hash.update(&data);
                }
                if let Some(checksum) = &mut self.checksum {
                    checksum.update(&data);
                }
                return Ok(Some(data));
            }
            match input.get_u8() {
                b'\n' => self.end_line()?,
                _ if self.line.len() == MAX_LINE_BYTES => {
                    return Err(malformed("a line is longer than 256 bytes"));
                }
                byte => self.line.push(byte),
            }
        }
        Ok(None)
    }

    /// Checks that the body was complete and right.
    pub fn finish(&mut self) -> Result<(), S3Error> {
        if !matches!(self.state, State::Trailer { .. }) {
            return Err(malformed("it ends before its last chunk"));
        }
        if !self.line.is_empty() {
            self.end_line()?;
        }
        let Some(checksum) = &self.checksum else {
            return Ok(());
        };
        let missing =
            || Code::MalformedTrailerError.because(format!("The trailer lacks {}.", checksum.name));
        let given = self.trailer_value.as_deref().ok_or_else(missing)?;
        if let Some(verifier) = &self.verifier {
            let digest = Sha256::digest(format!("{}:{given}\n", checksum.name)).into();
            let is_signed = self
                .trailer_signature
                .is_some_and(|signature| verifier.accept_trailer(&digest, &signature));
            if !is_signed {
                return Err(bad_signature());
            }
        }
        let mismatch =
            || Code::BadDigest.because(format!("The body does not match its {}.", checksum.name));
        if given == checksum.value() {
            Ok(())
        } else {
            Err(mismatch())
        }
    }

    fn end_line(&mut self) -> Result<(), S3Error> {
        let bytes = std::mem::take(&mut self.line);
        let line = str::from_utf8(&bytes).map_err(|_| malformed("a line is not text"))?;
        match (self.state, line.strip_suffix('\r')) {
            // Clients differ in how they end the trailer's lines, and in the blank lines between
            // them.
            (State::Trailer { lines }, _) if lines < MAX_TRAILER_LINES => {
                self.state = State::Trailer { lines: lines + 1 };
                self.trailer_line(line.trim_ascii())
            }
            (State::Trailer { .. }, _) => Err(malformed("data follows the trailer")),
            (State::Header, Some(header)) => self.begin_chunk(header),
            (State::DataEnd, Some("")) => {
                self.state = State::Header;
                self.verify_chunk()
            }
            _ => Err(malformed("a chunk does not end where its size says")),
        }
    }

    fn begin_chunk(&mut self, header: &str) -> Result<(), S3Error> {
        let (size, extension) = header.split_once(';').unwrap_or((header, ""));
        let bytes = u64::from_str_radix(size, 16)
            .ok()
            .filter(|_| !size.starts_with('+'));
        let bytes = bytes.ok_or_else(|| malformed("a chunk's size is not hexadecimal"))?;
        if self.verifier.is_some() {
            let signature = extension
                .strip_prefix("chunk-signature=")
                .and_then(|hex| from_hex(hex.as_bytes()));
            self.chunk_signature = signature.ok_or_else(bad_signature)?;
        }
        if bytes > self.unannounced_bytes || bytes == 0 && self.unannounced_bytes > 0 {
            return Err(malformed(
                "the chunks do not add up to x-amz-decoded-content-length",
            ));
        }
        self.unannounced_bytes -= bytes;
        if bytes == 0 {
            self.state = State::Trailer { lines: 0 };
            return self.verify_chunk();
        }
        self.state = State::Data { left_bytes: bytes };
        Ok(())
    }

    fn verify_chunk(&mut self) -> Result<(), S3Error> {
        let Some(verifier) = &mut self.verifier else {
            return Ok(());
        };
        if verifier.accept_chunk(
            &self.chunk_hash.finalize_reset().into(),
            &self.chunk_signature,
        ) {
            Ok(())
        } else {
            Err(bad_signature())
        }
    }

    fn trailer_line(&mut self, line: &str) -> Result<(), S3Error> {
        let is_checksum = |name: &str| {
            self.checksum
                .as_ref()
                .is_some_and(|checksum| checksum.name.eq_ignore_ascii_case(name))
        };
        match line
            .split_once(':')
            .map(|(name, value)| (name, value.trim_ascii()))
        {
            None if line.is_empty() => {}
            Some((name, value)) if is_checksum(name) && self.trailer_value.is_none() => {
                self.trailer_value = Some(value.into())
            }
            Some(("x-amz-trailer-signature", value)) => {
                self.trailer_signature = from_hex(value.as_bytes())
            }
            _ => {
                return Err(Code::MalformedTrailerError
                    .because("The trailer has a line that x-amz-trailer does not name."));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::auth::SigningKey;

    fn decode(mut decoder: Decoder, body: &[u8], piece_bytes: usize) -> Result<Vec<u8>, Code> {
        let mut data = Vec::new();
        for piece in body.chunks(piece_bytes) {
            let mut input = Bytes::copy_from_slice(piece);
            while let Some(run) = decoder.decode(&mut input).map_err(|error| error.code)? {
                data.extend(run);
            }
        }
        decoder.finish().map(|()| data).map_err(|error| error.code)
    }

    /// The chunked upload example of S3's SigV4 reference.
    #[test]
    fn the_reference_example_decodes_and_a_changed_byte_does_not() {
        let key = SigningKey::derive(
            "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY",
            "20130524/us-east-1/s3/aws4_request",
        );
        let previous =
            from_hex(b"4f232c4386841ef735655705268965c44a0e4690baa4adea153f7db9fa80a0a9").unwrap();
        let verifier = ChunkVerifier {
            key,
            time: "20130524T000000Z".into(),
            previous,
        };
        let decoder = || Decoder::new(66_560, Some(Box::new(verifier.clone())), None);
        let chunk = |bytes, signature| {
            format!(
                "{bytes:x};chunk-signature={signature}\r\n{}\r\n",
                "a".repeat(bytes)
            )
        };
        let body = chunk(
            65_536,
            "ad80c730a21e5b8d04586a2213dd63b9a0e99e0e2307b0ade35a65485a288648",
        ) + &chunk(
            1024,
            "0055627c9e194cb4542bae2aa5492e3c1575bbb81b612b7d234b86a503ef5497",
        ) + &chunk(
            0,
            "b6c6ea8a5354eaf15b3cb7646744f4275b71ea724fed81ceb9323e279d449df9",
        );
        for piece_bytes in [1, 7, 100_000] {
            assert_eq!(
                decode(decoder(), body.as_bytes(), piece_bytes),
                Ok(vec![b'a'; 66_560])
            );
        }
        assert_eq!(
            decode(decoder(), body.replacen("aaaa", "aaba", 1).as_bytes(), 999),
            Err(Code::SignatureDoesNotMatch)
        );
    }

    #[test]
    fn a_wrong_length_or_trailer_is_refused() {
        let good = "4\r\n1234\r\n5\r\n56789\r\n0\r\nx-amz-checksum-crc32:y/Q5Jg==\r\n\r\n";
        let run = |body: &str| {
            decode(
                Decoder::new(9, None, Checksum::named("x-amz-checksum-crc32")),
                body.as_bytes(),
                3,
            )
        };
        assert_eq!(run(good), Ok(b"123456789".into()));
        for (from, to, code) in [
            ("1234", "1235", Code::BadDigest),
            ("5\r\n56789", "4\r\n5678", Code::IncompleteBody),
            ("5\r\n", "ffffffffffffffff\r\n", Code::IncompleteBody),
            ("1234", "12345", Code::IncompleteBody),
            (
                "0\r\nx-amz-checksum-crc32:y/Q5Jg==\r\n\r\n",
                "",
                Code::IncompleteBody,
            ),
            (
                "x-amz-checksum-crc32:y/Q5Jg==\r\n",
                "",
                Code::MalformedTrailerError,
            ),
            ("crc32", "sha1", Code::MalformedTrailerError),
        ] {
            assert_eq!(
                run(&good.replace(from, to)),
                Err(code),
                "{from:?} to {to:?}"
            );
        }
    }
}
