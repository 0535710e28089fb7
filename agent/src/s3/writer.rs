//! Writes the XML of S3's answers.

use std::{fmt::Display, time::SystemTime};

use jiff::Timestamp;

use crate::body::{self, Reply};

pub const DECLARATION: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n";

/// One document, which is written from its start to its end.
pub struct XmlWriter {
    xml: String,
    root: &'static str,
}

impl XmlWriter {
    pub fn new(root: &'static str) -> Self {
        Self::in_namespace(root, "http://s3.amazonaws.com/doc/2006-03-01/")
    }

    pub fn in_namespace(root: &'static str, namespace: &str) -> Self {
        let xml = format!("{DECLARATION}<{root} xmlns=\"{namespace}\">");
        Self { xml, root }
    }

    /// Adds an element that holds `value`. A key must come back as it is, so even a character that
    /// XML 1.0 lacks is written by its number, as S3 does.
    pub fn text(&mut self, name: &str, value: impl Display) -> &mut Self {
        self.element(name, |inside| {
            for character in value.to_string().chars() {
                match character {
                    '<' => inside.xml += "&lt;",
                    '>' => inside.xml += "&gt;",
                    '&' => inside.xml += "&amp;",
                    '"' => inside.xml += "&quot;",
                    ..' ' => inside.xml += &format!("&#{};", u32::from(character)),
                    _ => inside.xml.push(character),
                }
            }
        })
    }

    pub fn optional(&mut self, name: &str, value: Option<impl Display>) -> &mut Self {
        match value {
            Some(value) => self.text(name, value),
            None => self,
        }
    }

    /// Adds a time, in the whole seconds that headers have too.
    pub fn time(&mut self, name: &str, time: SystemTime) -> &mut Self {
        let time = Timestamp::try_from(time).unwrap_or_default();
        self.text(name, time.strftime("%Y-%m-%dT%H:%M:%S.000Z"))
    }

    pub fn element(&mut self, name: &str, fill: impl FnOnce(&mut Self)) -> &mut Self {
        self.xml.extend(["<", name, ">"]);
        fill(self);
        self.xml.extend(["</", name, ">"]);
        self
    }

    pub fn finish(self) -> String {
        format!("{}</{}>", self.xml, self.root)
    }

    pub fn into_reply(self) -> Reply {
        body::xml_reply(body::full(self.finish()))
    }
}
