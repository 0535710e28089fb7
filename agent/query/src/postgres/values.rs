//! The text and binary forms of those of PostgreSQL's types that are more than an integer or a
//! string.

use std::{fmt::Write, iter};

use bytes::{Buf, BufMut};
use chrono::{DateTime, Datelike};

/// Binary dates and timestamps count from 2000, which is this many days after 1970.
pub const EPOCH_DAYS: i32 = 10_957;
pub const MICROS_PER_DAY: i64 = 86_400_000_000;
pub const EPOCH_MICROS: i64 = EPOCH_DAYS as i64 * MICROS_PER_DAY;
/// One digit of a binary number stands for this many decimal ones.
const GROUP: usize = 4;
const NEGATIVE: u16 = 0x4000;

/// Writes a float with the fewest digits that read back as the same.
pub fn float_text(value: impl Into<f64> + Copy + std::fmt::Debug) -> String {
    match value.into() {
        f64::INFINITY => "Infinity".into(),
        f64::NEG_INFINITY => "-Infinity".into(),
        _ => format!("{value:?}").trim_end_matches(".0").into(),
    }
}

/// Writes the day that is `days` after 1970, then `time`, and then the era where that is needed.
pub fn date_text(days: i64, time: &str) -> Option<String> {
    let date = DateTime::from_timestamp(days.checked_mul(86_400)?, 0)?;
    let (is_common_era, year) = date.year_ce();
    let era = if is_common_era { "" } else { " BC" };
    Some(format!(
        "{year:04}-{:02}-{:02}{time}{era}",
        date.month(),
        date.day()
    ))
}

pub fn time_text(micros: u64) -> String {
    let (seconds, fraction) = (micros / 1_000_000, micros % 1_000_000);
    let whole = format!(
        "{:02}:{:02}:{:02}",
        seconds / 3600,
        seconds / 60 % 60,
        seconds % 60
    );
    match fraction {
        0 => whole,
        _ => format!("{whole}.{fraction:06}")
            .trim_end_matches('0')
            .into(),
    }
}

pub fn timestamp_text(unix_micros: i64, zone: &str) -> Option<String> {
    let time = time_text(unix_micros.rem_euclid(MICROS_PER_DAY) as u64);
    date_text(
        unix_micros.div_euclid(MICROS_PER_DAY),
        &format!(" {time}{zone}"),
    )
}

pub fn interval_text(months: i32, days: i32, micros: i64) -> String {
    let mut parts = Vec::new();
    // After a negative part, a positive one has its sign too.
    let mut plus = "";
    for (count, unit) in [(months / 12, "year"), (months % 12, "mon"), (days, "day")] {
        let plural = if count == 1 { "" } else { "s" };
        match count {
            0 => continue,
            1.. => parts.push(format!("{plus}{count} {unit}{plural}")),
            _ => parts.push(format!("{count} {unit}{plural}")),
        }
        plus = if count < 0 { "+" } else { "" };
    }
    if micros != 0 || parts.is_empty() {
        let sign = if micros < 0 { "-" } else { plus };
        parts.push(format!("{sign}{}", time_text(micros.unsigned_abs())));
    }
    parts.join(" ")
}

/// Writes the binary form of a number such as `-12.50`.
pub fn put_numeric(text: &str, out: &mut Vec<u8>) {
    let unsigned = text.trim_start_matches('-');
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let zeros = |part: &str| iter::repeat_n(b'0', part.len().next_multiple_of(GROUP) - part.len());
    let digits: Vec<_> = (zeros(whole).chain(whole.bytes()))
        .chain(fraction.bytes().chain(zeros(fraction)))
        .map(|digit| i16::from(digit - b'0'))
        .collect();
    let value = |digits: &[i16]| digits.iter().fold(0, |sum, digit| sum * 10 + digit);
    let groups: Vec<_> = digits.chunks(GROUP).map(value).collect();
    let end = groups
        .iter()
        .rposition(|&group| group != 0)
        .map_or(0, |last| last + 1);
    let start = groups[..end]
        .iter()
        .take_while(|&&group| group == 0)
        .count();
    let weight = whole.len().div_ceil(GROUP) as i16 - 1 - start as i16;
    out.put_i16((end - start) as i16);
    out.put_i16(if end == 0 { 0 } else { weight });
    out.put_u16(if text.starts_with('-') { NEGATIVE } else { 0 });
    out.put_i16(fraction.len() as i16);
    groups[start..end]
        .iter()
        .for_each(|&group| out.put_i16(group));
}

/// Reads the binary form of a finite number with up to 100 digits on each side of its point.
pub fn numeric_text(mut bytes: &[u8]) -> Option<String> {
    let count = usize::from(bytes.try_get_u16().ok()?);
    let weight = i32::from(bytes.try_get_i16().ok()?);
    let sign = bytes.try_get_u16().ok()?;
    let scale = usize::from(bytes.try_get_u16().ok()?);
    if bytes.len() != 2 * count || weight >= 25 || scale > 100 || sign & !NEGATIVE != 0 {
        return None;
    }
    let groups: Vec<_> = iter::from_fn(|| bytes.try_get_u16().ok()).collect();
    let mut digits = String::new();
    for power in (-(scale.div_ceil(GROUP) as i32)..=weight.max(0)).rev() {
        let index = usize::try_from(weight - power).ok();
        let group = index.and_then(|index| groups.get(index)).unwrap_or(&0);
        (*group < 10_000)
            .then(|| write!(digits, "{group:04}"))?
            .ok()?;
    }
    let (whole, fraction) = digits.split_at(GROUP * (weight.max(0) as usize + 1));
    let minus = if sign == NEGATIVE { "-" } else { "" };
    Some(format!("{minus}{whole}.{}", &fraction[..scale]))
}

/// Writes one element of an array's text.
pub fn put_element(text: &[u8], out: &mut Vec<u8>) {
    let is_special = |byte: &u8| b"{},\"\\\x0b".contains(byte) || byte.is_ascii_whitespace();
    if !text.is_empty() && !text.eq_ignore_ascii_case(b"null") && !text.iter().any(is_special) {
        return out.extend(text);
    }
    out.push(b'"');
    for &byte in text {
        if matches!(byte, b'"' | b'\\') {
            out.push(b'\\');
        }
        out.push(byte);
    }
    out.push(b'"');
}

/// Reads the text of an array with one dimension, such as `{a,"b c",NULL}`.
pub fn elements(text: &str) -> Option<Vec<Option<String>>> {
    let mut rest = text.trim().strip_prefix('{')?.strip_suffix('}')?.trim();
    let mut elements = Vec::new();
    while !rest.is_empty() {
        if !elements.is_empty() {
            rest = rest.strip_prefix(',')?.trim_start();
        }
        let element;
        (element, rest) = match rest.strip_prefix('"') {
            Some(inside) => unquote(inside).map(|(element, rest)| (Some(element), rest))?,
            None => {
                let (word, rest) = rest.split_at(rest.find(',').unwrap_or(rest.len()));
                let word = Some(word.trim())
                    .filter(|it| !it.is_empty() && !it.contains(['{', '"', '\\']))?;
                (
                    (!word.eq_ignore_ascii_case("null")).then(|| word.into()),
                    rest,
                )
            }
        };
        elements.push(element);
        rest = rest.trim_start();
    }
    Some(elements)
}

/// Reads up to a closing quote, and returns what follows it too.
fn unquote(text: &str) -> Option<(String, &str)> {
    let mut characters = text.chars();
    let mut inside = String::new();
    loop {
        match characters.next()? {
            '"' => return Some((inside, characters.as_str())),
            '\\' => inside.push(characters.next()?),
            other => inside.push(other),
        }
    }
}
