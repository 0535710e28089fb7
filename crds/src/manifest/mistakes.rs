//! Explains a refused manifest by what an editor, a web page or a hurried hand did to it.
//!
//! Invariants: only a file that has already been refused is looked at, and no message repeats any
//! of its text but a misspelt name of ours. A line is blamed only if mending it changes how the
//! file reads, so a tab in a comment never hides the real error.

use serde::de::IgnoredAny;

use crate::yaml::{self, YamlError};

const API_VERSION: &str = "datacache.dev/v1alpha1";
/// Each suspect line that is tried costs two more readings of the file.
const MAX_TRIES: usize = 16;

/// What is wrong with one line, and how to put it right.
pub struct Mistake {
    line: usize,
    cause: String,
}

impl From<Mistake> for YamlError {
    fn from(mistake: Mistake) -> Self {
        Self(format!("line {}: {}", mistake.line, mistake.cause))
    }
}

/// What may be wrong with a line, and the line as it was probably meant.
struct Repair {
    cause: String,
    mended: String,
}

/// One line of the file.
struct Line<'a> {
    number: usize,
    text: &'a str,
    /// Whether it is part of a `|` or `>` string, where any text is allowed.
    is_literal: bool,
}

/// Finds the first line that keeps `text` from being read. `outcome` reads a text, and returns the
/// error if there is one.
pub fn find(text: &str, outcome: impl Fn(&str) -> Option<String>) -> Option<Mistake> {
    let lines = lines(text);
    if let Some(fence) = lines.iter().find(|line| is_fence(line)) {
        let cause = "this is a Markdown code fence; keep only the YAML between the fences";
        return Some(Mistake {
            line: fence.number,
            cause: cause.into(),
        });
    }

    let mut repairs = repairs(&lines);
    if is_yaml(text) {
        drop_harmful(&lines, &mut repairs);
    }
    let mended_except = |left_out: Option<usize>| {
        let mut mended = String::new();
        for (line, repair) in lines.iter().zip(&repairs) {
            match repair {
                Some(repair) if left_out != Some(line.number) => mended += &repair.mended,
                _ => mended += line.text,
            }
            mended.push('\n');
        }
        mended
    };
    let suspects: Vec<_> = lines
        .iter()
        .zip(&repairs)
        .filter_map(|(line, repair)| Some((line.number, repair.as_ref()?)))
        .take(MAX_TRIES)
        .collect();
    if suspects.is_empty() {
        return None;
    }
    let all_mended = outcome(&mended_except(None));
    for (line, repair) in suspects {
        if outcome(&mended_except(Some(line))) != all_mended {
            return Some(Mistake {
                line,
                cause: repair.cause.clone(),
            });
        }
    }
    None
}

fn is_yaml(text: &str) -> bool {
    yaml::documents(text).all(|document| document.read::<IgnoredAny>().is_ok())
}

/// Drops the repairs that would make well-formed YAML ill-formed. Their lines were right as they
/// stood, as curly quotes within a plain value are.
fn drop_harmful(lines: &[Line], repairs: &mut [Option<Repair>]) {
    let suspects = repairs
        .iter_mut()
        .enumerate()
        .filter(|(_, repair)| repair.is_some());
    for (position, slot) in suspects.take(MAX_TRIES) {
        slot.take_if(|repair| {
            let mut texts: Vec<_> = lines.iter().map(|line| line.text).collect();
            texts[position] = &repair.mended;
            !is_yaml(&texts.join("\n"))
        });
    }
}

/// Explains a file that seems to hold a DataCache, although none of its documents is one.
pub fn find_hidden_cache(text: &str) -> Option<Mistake> {
    let lines = lines(text);
    let line_with = |key: &str, values: &[&str]| {
        let has_entry = |line: &&Line| {
            entries(line.text).any(|entry| entry.key == key && values.contains(&entry.value))
        };
        lines.iter().find(has_entry).map(|line| line.number)
    };
    if let Some(line) = line_with("kind", &["List", "DataCacheList"]) {
        let cause = "a List is not read; save each of its items as a document, with --- between";
        return Some(Mistake {
            line,
            cause: cause.into(),
        });
    }
    if line_with("kind", &["DataCache", "WarmUpJob"]).is_some() {
        return None;
    }
    Some(Mistake {
        line: line_with("apiVersion", &[API_VERSION])?,
        cause: "this document needs the line `kind: DataCache`".into(),
    })
}

/// Splits a text at any system's line ends.
fn lines(text: &str) -> Vec<Line<'_>> {
    let mut lines = Vec::new();
    // This is the indentation of the key whose value is a block of text, while we are in one.
    let mut block_owner = None;
    for (text, number) in text.lines().flat_map(|line| line.split('\r')).zip(1..) {
        let indent = text.len() - text.trim_start_matches(' ').len();
        let is_blank = indent == text.len();
        let is_literal = block_owner.is_some_and(|owner| is_blank || indent > owner);
        if !is_literal {
            let end = without_comment(text)
                .trim_end()
                .trim_end_matches(|c| matches!(c, '-' | '+' | '1'..='9'));
            let opens_block = [": |", ": >", "- |", "- >"]
                .iter()
                .any(|mark| end.ends_with(mark));
            block_owner = opens_block.then_some(indent);
        }
        lines.push(Line {
            number,
            text,
            is_literal,
        });
    }
    lines
}

fn without_comment(line: &str) -> &str {
    if line.starts_with('#') {
        return "";
    }
    line.split(" #").next().unwrap_or_default()
}

fn is_fence(line: &Line) -> bool {
    let text = line
        .text
        .trim_start_matches(|c: char| c.is_whitespace() || c == '>');
    !line.is_literal && (text.starts_with("```") || text.starts_with("~~~"))
}

/// Returns, for each line, its repair if it is suspect.
fn repairs(lines: &[Line]) -> Vec<Option<Repair>> {
    let mut keys_of_document = Vec::new();
    let mut repairs = Vec::new();
    for line in lines {
        let mut repair = repair_line(line);
        let text = repair.as_ref().map_or(line.text, |repair| &repair.mended);
        if text.starts_with("---") {
            keys_of_document.clear();
        }
        if let Some(key) = ["apiVersion:", "kind:"]
            .into_iter()
            .find(|key| text.starts_with(key))
        {
            if keys_of_document.contains(&key) {
                keys_of_document.clear();
                repair = Some(Repair {
                    cause: "a second resource starts here; put a line of --- before it".into(),
                    mended: format!("---\n{text}"),
                });
            }
            keys_of_document.push(key);
        }
        repairs.push(repair);
    }
    repairs
}

/// Mends all that is suspect in a line, and gives the first of the causes.
fn repair_line(line: &Line) -> Option<Repair> {
    // YAML allows no control character anywhere, not even in a comment or a block of text.
    let mut found = control_characters(line.text);
    if line.is_literal {
        return found;
    }
    let checks = [
        tabs,
        unusual_spaces,
        curly_quotes,
        dashes,
        colons,
        full_width,
        here_document,
        misspelt_names,
    ];
    for check in checks {
        let text = found.as_ref().map_or(line.text, |repair| &repair.mended);
        if let Some(next) = check(without_comment(text)) {
            found = Some(Repair {
                cause: found.map_or(next.cause, |first| first.cause),
                mended: next.mended,
            });
        }
    }
    found
}

fn code_point(character: char) -> String {
    format!("U+{:04X}", u32::from(character))
}

fn control_characters(line: &str) -> Option<Repair> {
    let is_forbidden = |c: char| c.is_control() && !matches!(c, '\t' | '\u{85}');
    let cause = match line.chars().find(|&c| is_forbidden(c))? {
        '\0' => "there is a zero byte, as in UTF-16; save the file as UTF-8".into(),
        other => format!(
            "there is a control character ({}); delete it",
            code_point(other)
        ),
    };
    Some(Repair {
        cause,
        mended: line.replace(is_forbidden, ""),
    })
}

fn tabs(line: &str) -> Option<Repair> {
    let content = line.trim_start_matches([' ', '\t', '-']);
    let indentation = &line[..line.len() - content.len()];
    if !indentation.contains('\t') {
        return None;
    }
    Some(Repair {
        cause: "the indentation has a tab, which YAML forbids; indent with spaces".into(),
        mended: indentation.replace("-\t", "- ").replace('\t', "  ") + content,
    })
}

fn unusual_spaces(line: &str) -> Option<Repair> {
    let is_space = |c: char| c.is_whitespace() && !c.is_ascii();
    let first = line.chars().find(|&c| is_space(c) || is_invisible(c))?;
    let code = code_point(first);
    let cause = match first {
        '\u{a0}' | '\u{2007}' | '\u{202f}' => {
            format!("there is a no-break space ({code}); replace each with a plain space")
        }
        _ if is_space(first) => {
            format!("there is a Unicode space ({code}); replace each with a plain space")
        }
        _ => format!("there is an invisible character ({code}); delete it"),
    };
    Some(Repair {
        cause,
        mended: line.replace(is_invisible, "").replace(is_space, " "),
    })
}

/// Returns whether a character has no width: a soft hyphen, a joiner, a mark of direction or a
/// byte-order mark.
fn is_invisible(character: char) -> bool {
    matches!(
        character,
        '\u{ad}' | '\u{61c}' | '\u{180e}' | '\u{feff}'
            | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}'
    )
}

fn curly_quotes(line: &str) -> Option<Repair> {
    const DOUBLE: [char; 5] = ['“', '”', '„', '«', '»'];
    const SINGLE: [char; 3] = ['‘', '’', '‚'];
    let is_curly = |c: char| DOUBLE.contains(&c) || SINGLE.contains(&c);
    let (before, _) = line.split_once(is_curly)?;
    // A curly quote in the middle of a word, or between straight ones, is just text.
    let opens_value =
        before.trim_end().is_empty() || before.trim_end().ends_with([':', '-', ',', '[', '{']);
    let closes_straight_quote =
        before.contains(['"', '\'']) && line.matches(['"', '\'']).count() % 2 == 1;
    if !opens_value && !closes_straight_quote {
        return None;
    }
    Some(Repair {
        cause: "there are curly quotes; replace them with straight ones (\" or ')".into(),
        mended: line.replace(DOUBLE, "\"").replace(SINGLE, "'"),
    })
}

fn dashes(line: &str) -> Option<Repair> {
    let is_lookalike = |c: char| matches!(c, '\u{2010}'..='\u{2015}' | '\u{2212}' | '•');
    let content = line.trim();
    let is_all_dashes = content.chars().all(|c| c == '-' || is_lookalike(c));
    if is_all_dashes && !matches!(content, "" | "-") && line.trim_end() != "---" {
        return Some(Repair {
            cause: "documents are separated by exactly three hyphens; write ---".into(),
            mended: "---".into(),
        });
    }
    let first = content.chars().next().filter(|&c| is_lookalike(c))?;
    Some(Repair {
        cause: format!(
            "a list item starts with {first} ({}); write a hyphen (-)",
            code_point(first)
        ),
        mended: line.replacen(first, "-", 1),
    })
}

fn colons(line: &str) -> Option<Repair> {
    let (before, after) = line.split_once([':', '：'])?;
    let key = before.trim_start();
    let is_key = !key.is_empty() && key.chars().all(|c| c.is_ascii_alphabetic() || c == '_');
    let cause = if !is_key {
        return None;
    } else if line[before.len()..].starts_with('：') {
        "there is a full-width colon (U+FF1A); write a plain colon and a space"
    } else if after.starts_with(|c: char| !c.is_whitespace()) && !after.starts_with("//") {
        "the colon after the key needs a space behind it"
    } else {
        return None;
    };
    Some(Repair {
        cause: cause.into(),
        mended: format!("{before}: {after}"),
    })
}

/// Finds the wide forms of ASCII characters, which an East Asian keyboard types.
fn full_width(line: &str) -> Option<Repair> {
    let narrow = |character: char| match character {
        '\u{ff01}'..='\u{ff5e}' => char::from((u32::from(character) - 0xfee0) as u8),
        _ => character,
    };
    let code = code_point(line.chars().find(|&c| narrow(c) != c)?);
    Some(Repair {
        cause: format!("there is a full-width character ({code}); type the line again in ASCII"),
        mended: line.chars().map(narrow).collect(),
    })
}

/// Finds the lines around a manifest that was copied with its `kubectl apply -f - <<EOF`.
fn here_document(line: &str) -> Option<Repair> {
    let opens = line.contains("<<") && line.contains("EOF");
    if !opens && line.trim() != "EOF" {
        return None;
    }
    Some(Repair {
        cause: "this belongs to a shell command; keep only the YAML between the two EOFs".into(),
        mended: String::new(),
    })
}

/// A `key: value` in a line, without quotes.
struct Entry<'a> {
    /// The whole entry, as it is written.
    text: &'a str,
    key: &'a str,
    value: &'a str,
}

/// Returns the entries of a line, of which JSON and YAML's flow style can have several.
fn entries(line: &str) -> impl Iterator<Item = Entry<'_>> {
    const PADDING: [char; 4] = [' ', '\t', '"', '\''];
    without_comment(line)
        .split(['{', ',', '}'])
        .filter_map(|part| {
            let (key, value) = part.split_once(':')?;
            Some(Entry {
                text: part,
                key: key.trim_matches(PADDING),
                value: value.trim_matches(PADDING),
            })
        })
}

/// Finds the keys and values that say what a document is, where they are nearly right.
fn misspelt_names(line: &str) -> Option<Repair> {
    // These keys are at a document's top level, which only JSON indents.
    if line.starts_with([' ', '-']) && !line.trim_start().starts_with(['"', '{']) {
        return None;
    }
    let mut cause = None;
    let mut mended = line.to_owned();
    for entry in entries(line) {
        let keys = ["kind", "apiVersion", "metadata", "data", "stringData"];
        let Some(key) = keys.into_iter().find(|key| resembles(entry.key, key)) else {
            continue;
        };
        let mut intended = entry.text.to_owned();
        if key != entry.key {
            cause.get_or_insert(format!(
                "the key {:?} is misspelt; write `{key}`",
                entry.key
            ));
            intended = intended.replacen(entry.key, key, 1);
        }
        if let Some(value) = intended_value(key, entry.value)
            && value != entry.value
        {
            cause.get_or_insert(format!(
                "{key}: {:?} is not valid: must be {value}",
                entry.value
            ));
            intended = intended.replacen(entry.value, value, 1);
        }
        mended = mended.replacen(entry.text, &intended, 1);
    }
    Some(Repair {
        cause: cause?,
        mended,
    })
}

fn intended_value(key: &str, value: &str) -> Option<&'static str> {
    match key {
        "kind" if resembles(value, "DataCache") || resembles(value, "dcache") => Some("DataCache"),
        "kind" if resembles(value, "Secret") => Some("Secret"),
        "apiVersion" => {
            let group = value.split(['/', '.']).next().unwrap_or_default();
            (resembles(group, "datacache") || resembles(value, "v1alpha1")).then_some(API_VERSION)
        }
        _ => None,
    }
}

/// Returns whether `written` is `name` but for case, punctuation and a slip of the fingers.
fn resembles(written: &str, name: &str) -> bool {
    if written.len() > 2 * name.len() {
        return false;
    }
    let letters = written.replace([' ', '-', '_'], "").to_lowercase();
    let allowed_slips = if name.len() > 6 { 2 } else { 1 };
    strsim::osa_distance(&letters, &name.to_lowercase()) <= allowed_slips
}
