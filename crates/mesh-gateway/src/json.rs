//! Replaces the values of named fields in one pass over JSON text, and leaves all other bytes.

use std::borrow::Cow;

use bytes::Bytes;
use mesh_rt::HashSet;

use crate::PseudonymKey;
use crate::pseudonym::Pseudonym;

const MAX_DEPTH: usize = 128;

/// Replaces the values of some fields, at any depth, with pseudonyms.
#[derive(Debug)]
pub(crate) struct Anonymiser {
    fields: HashSet<Box<str>>,
    key: PseudonymKey,
}

impl Anonymiser {
    pub(crate) fn new<'a>(fields: impl Iterator<Item = &'a str>, key: PseudonymKey) -> Self {
        Self { fields: fields.map(Box::from).collect(), key }
    }

    /// Returns the anonymised payload, or `None` unless `payload` is exactly one JSON value.
    pub(crate) fn apply(&self, payload: &Bytes) -> Option<Bytes> {
        let mut scanner = Scanner::new(self, str::from_utf8(payload).ok()?);
        scanner.value(0)?;
        if scanner.peek().is_some() {
            return None;
        }
        if scanner.copied == 0 {
            return Some(payload.clone());
        }
        scanner.out.extend_from_slice(&payload[scanner.copied..]);
        Some(scanner.out.into())
    }

    /// The pseudonym that a field with the value `json` would get.
    pub(crate) fn pseudonym(&self, json: &str) -> Option<Pseudonym> {
        Scanner::new(self, json).digest(0).map(Pseudonym::from)
    }
}

/// A cursor in one JSON text. Its methods return `None` where the text is not valid JSON.
struct Scanner<'a> {
    anonymiser: &'a Anonymiser,
    text: &'a str,
    at: usize,
    /// The text before this offset has been written to `out`, with its replacements.
    copied: usize,
    out: Vec<u8>,
}

impl<'a> Scanner<'a> {
    fn new(anonymiser: &'a Anonymiser, text: &'a str) -> Self {
        Self { anonymiser, text, at: 0, copied: 0, out: Vec::new() }
    }

    fn byte(&self) -> Option<u8> {
        self.text.as_bytes().get(self.at).copied()
    }

    /// Skips white space, and returns the next byte without taking it.
    fn peek(&mut self) -> Option<u8> {
        while matches!(self.byte()?, b' ' | b'\t' | b'\n' | b'\r') {
            self.at += 1;
        }
        self.byte()
    }

    fn take(&mut self, any_of: &[u8]) -> bool {
        let found = self.byte().is_some_and(|byte| any_of.contains(&byte));
        self.at += usize::from(found);
        found
    }

    /// Reads an array or an object, calling `item` for each element.
    fn list(
        &mut self,
        close: u8,
        depth: usize,
        mut item: impl FnMut(&mut Self) -> Option<()>,
    ) -> Option<()> {
        if depth == MAX_DEPTH {
            return None;
        }
        self.at += 1;
        if self.peek()? != close {
            loop {
                item(self)?;
                self.peek()?;
                if !self.take(b",") {
                    break;
                }
            }
        }
        self.take(&[close]).then_some(())
    }

    fn key(&mut self) -> Option<Cow<'a, str>> {
        self.peek()?;
        let key = self.string()?;
        self.peek()?;
        self.take(b":").then_some(key)
    }

    fn value(&mut self, depth: usize) -> Option<()> {
        match self.peek()? {
            b'{' => self.list(b'}', depth, |scanner| {
                if scanner.anonymiser.fields.contains(&*scanner.key()?) {
                    scanner.replace(depth + 1)
                } else {
                    scanner.value(depth + 1)
                }
            }),
            b'[' => self.list(b']', depth, |scanner| scanner.value(depth + 1)),
            b'"' => self.string().map(drop),
            b't' | b'f' | b'n' => self.word().map(drop),
            _ => self.number().map(drop),
        }
    }

    fn replace(&mut self, depth: usize) -> Option<()> {
        self.peek()?;
        let start = self.at;
        let pseudonym = Pseudonym::from(self.digest(depth)?);
        if self.copied == 0 {
            self.out.reserve(self.text.len() + 64);
        }
        for part in [&self.text[self.copied..start], "\"", pseudonym.as_str(), "\""] {
            self.out.extend_from_slice(part.as_bytes());
        }
        self.copied = self.at;
        Some(())
    }

    /// A hash of the next value that does not depend on how it is written. A number hashes as its
    /// text does, so that `42`, `"42"` and the topic segment `42` can be joined.
    fn digest(&mut self, depth: usize) -> Option<blake3::Hash> {
        let key = &self.anonymiser.key;
        let mut parts: Vec<[u8; 32]> = Vec::new();
        let tag = match self.peek()? {
            b'"' => return Some(key.hash_text(self.string()?.as_bytes())),
            b't' | b'f' | b'n' => {
                return Some(key.hasher().update(&[1]).update(self.word()?.as_bytes()).finalize());
            }
            b'[' => {
                self.list(b']', depth, |scanner| {
                    scanner.digest(depth + 1).map(|hash| parts.push(hash.into()))
                })?;
                2
            }
            b'{' => {
                let mut members = std::collections::BTreeMap::new();
                // If a key is repeated, its last value counts, as in most parsers.
                self.list(b'}', depth, |scanner| {
                    members.insert(scanner.key()?, scanner.digest(depth + 1)?);
                    Some(())
                })?;
                parts.extend(members.into_iter().flat_map(|(name, value)| {
                    [key.hash_text(name.as_bytes()), value].map(<[u8; 32]>::from)
                }));
                3
            }
            _ => return Some(key.hash_text(canonical(self.number()?).as_bytes())),
        };
        Some(key.hasher().update(&[tag]).update(parts.as_flattened()).finalize())
    }

    fn string(&mut self) -> Option<Cow<'a, str>> {
        let (start, mut escaped) = (self.at, false);
        self.take(b"\"").then_some(())?;
        loop {
            let rest = self.text.as_bytes().get(self.at..)?;
            let stop = rest.iter().position(|byte| matches!(byte, b'"' | b'\\' | 0..0x20))?;
            self.at += stop + 1;
            match rest[stop] {
                b'"' if escaped => {
                    return serde_json::from_str(&self.text[start..self.at]).ok().map(Cow::Owned);
                }
                b'"' => return Some(self.text[start + 1..self.at - 1].into()),
                b'\\' => (self.at, escaped) = (self.at + 1, true),
                _ => return None,
            }
        }
    }

    fn word(&mut self) -> Option<&'static str> {
        let word = ["true", "false", "null"]
            .into_iter()
            .find(|word| self.text[self.at..].starts_with(word))?;
        self.at += word.len();
        Some(word)
    }

    fn digits(&mut self) -> Option<()> {
        let start = self.at;
        while self.byte().is_some_and(|byte| byte.is_ascii_digit()) {
            self.at += 1;
        }
        (self.at > start).then_some(())
    }

    fn number(&mut self) -> Option<&'a str> {
        let start = self.at;
        self.take(b"-");
        if !self.take(b"0") {
            self.digits()?;
        }
        if self.take(b".") {
            self.digits()?;
        }
        if self.take(b"eE") {
            self.take(b"+-");
            self.digits()?;
        }
        Some(&self.text[start..self.at])
    }
}

/// Gives all spellings of a number the same form, with no rounding. A short integer is written
/// plainly, and any other number with an exponent.
fn canonical(number: &str) -> Cow<'_, str> {
    if !number.contains(['.', 'e', 'E']) && number != "-0" && number.len() <= 64 {
        return number.into();
    }
    let (sign, unsigned) = number.strip_prefix('-').map_or(("", number), |rest| ("-", rest));
    let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let all = format!("{whole}{fraction}");
    let zeros = all.len() - all.trim_end_matches('0').len();
    let digits = all.trim_matches('0');
    let power = shift_exponent(exponent, zeros as i64 - fraction.len() as i64);
    match power.parse() {
        _ if digits.is_empty() => "0".into(),
        Ok(power @ 0..=64) => format!("{sign}{digits}{}", "0".repeat(power)).into(),
        _ => format!("{sign}{digits}e{power}").into(),
    }
}

/// Adds `shift` to a decimal exponent. It works on text, since JSON sets no limit to an exponent's
/// digits.
fn shift_exponent(exponent: &str, shift: i64) -> String {
    if let Ok(exponent) = exponent.parse::<i64>() {
        return (i128::from(exponent) + i128::from(shift)).to_string();
    }
    // The exponent is larger than the shift, so its sign does not change.
    let (sign, mut carry) = if exponent.starts_with('-') { ("-", -shift) } else { ("", shift) };
    let mut backwards = String::new();
    for digit in exponent.chars().rev().filter_map(|digit| digit.to_digit(10)) {
        carry += i64::from(digit);
        backwards.push(char::from(b'0' + carry.rem_euclid(10) as u8));
        carry = carry.div_euclid(10);
    }
    let digits = format!("{carry}{}", backwards.chars().rev().collect::<String>());
    format!("{sign}{}", digits.trim_start_matches('0'))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use serde_json::Value;

    use super::*;

    fn anonymiser() -> Anonymiser {
        Anonymiser::new(["id", "é😀"].into_iter(), PseudonymKey::from_bytes([1; 32]))
    }

    fn apply(text: &str) -> Option<String> {
        Some(
            String::from_utf8(anonymiser().apply(&Bytes::copy_from_slice(text.as_bytes()))?.into())
                .unwrap(),
        )
    }

    fn pseudonym(json: &str) -> String {
        anonymiser().pseudonym(json).unwrap().as_str().into()
    }

    #[test]
    fn only_the_values_change_however_their_keys_are_written() {
        let hidden = PseudonymKey::from_bytes([1; 32]).pseudonym_of("7");
        let text = r#" { "n": 1.50, "\u0069d" : 7, "id":"\u0037", "a":[{"\u00e9\ud83d\ude00":7.0}], "ID":"id" } "#;
        let expected = r#" { "n": 1.50, "\u0069d" : "X", "id":"X", "a":[{"\u00e9\ud83d\ude00":"X"}], "ID":"id" } "#;
        assert_eq!(apply(text).unwrap(), expected.replace('X', &hidden));
    }

    #[test]
    fn equal_values_share_a_pseudonym_and_others_do_not() {
        let classes: [&[&str]; 14] = [
            &["1200", "1.2e3", "12E+2", "1200.00", "\"1200\""],
            &["0", "-0", "0.0e9", "0e99999999999999999999"],
            &["1e100000000000000000000", "10E+099999999999999999999", "0.1e100000000000000000001"],
            &["1e99999999999999999999", "0.1e100000000000000000000"],
            &["1e-99999999999999999999", "10e-100000000000000000000", "0.1e-99999999999999999998"],
            &["1e9223372036854775808", "10e9223372036854775807"],
            &["0.5", "5e-1"],
            &["-0.5"],
            &["9007199254740993"],
            &["9007199254740992"],
            &["null"],
            &["\"null\""],
            &[r#"{"a":1,"b":[]}"#, r#"{ "b":[ ], "\u0061":1.0 }"#],
            &[r#"["a",1,"b",[]]"#],
        ];
        for class in classes {
            assert!(class.iter().all(|json| pseudonym(json) == pseudonym(class[0])), "{class:?}");
        }
        assert_eq!(
            classes.iter().map(|class| pseudonym(class[0])).collect::<HashSet<_>>().len(),
            classes.len()
        );
    }

    #[test]
    fn what_is_not_one_json_value_is_refused() {
        for text in [
            "",
            "{} {\"id\":1}",
            "{\"id\":1,}",
            "[01]",
            "\"\\ud800\"",
            "\"\\é\"",
            "\u{feff}{}",
            "{id:1}",
            "\"\\",
        ] {
            assert_eq!(apply(text), None, "{text}");
        }
        let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
        assert!(apply(&nested(MAX_DEPTH)).is_some());
        assert!(apply(&nested(100_000)).is_none());
        assert!(apply(&format!("{{\"id\":{}}}", nested(100_000))).is_none());
    }

    fn values() -> impl Strategy<Value = Value> {
        let key =
            || prop_oneof![Just("id".to_owned()), Just("é😀".to_owned()), "[a-c\"\\\\\n]{0,2}"];
        let leaf = prop_oneof![
            Just(Value::Null),
            any::<bool>().prop_map(Value::from),
            any::<i64>().prop_map(Value::from),
            any::<i16>().prop_map(|n| Value::from(f64::from(n) / 8.0)),
            key().prop_map(Value::from)
        ];
        leaf.prop_recursive(5, 48, 5, move |inner| {
            prop_oneof![
                prop::collection::vec(inner.clone(), 0..5).prop_map(Value::from),
                prop::collection::vec((key(), inner), 0..5)
                    .prop_map(|members| Value::Object(members.into_iter().collect())),
            ]
        })
    }

    fn model(value: &Value) -> Value {
        let member = |(key, value): (&String, &Value)| {
            (
                key.clone(),
                if key == "id" || key == "é😀" {
                    pseudonym(&value.to_string()).into()
                } else {
                    model(value)
                },
            )
        };
        match value {
            Value::Object(members) => Value::Object(members.iter().map(member).collect()),
            Value::Array(items) => items.iter().map(model).collect(),
            other => other.clone(),
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::with_cases(500) })]

        #[test]
        fn the_result_is_what_a_parsed_tree_gives(value in values()) {
            let escaped = format!("{value:#}").replace('d', "\\u0064").replace('😀', "\\ud83d\\uDE00");
            for text in [value.to_string(), escaped] {
                prop_assert_eq!(serde_json::from_str::<Value>(&apply(&text).unwrap()).unwrap(), model(&value));
            }
        }

        #[test]
        fn damaged_text_is_refused_exactly_when_serde_json_refuses_it(
            value in values(),
            at in any::<prop::sample::Index>(),
            byte in prop::sample::select(&b"\"\\{}[],:-.0 \n\0\xffu"[..]),
        ) {
            let mut text = value.to_string().into_bytes();
            *at.get_mut(&mut text) = byte;
            let valid = serde_json::from_slice::<Value>(&text).is_ok();
            prop_assert_eq!(anonymiser().apply(&text.into()).is_some(), valid);
        }
    }
}
