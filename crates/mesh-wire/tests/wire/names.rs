//! The naming rules.

use std::fmt::{Debug, Display};
use std::str::FromStr;

use mesh_wire::{NameError, NodeId, NodeName, Pattern, Realm, TenantId, Topic};
use proptest::prelude::*;

use crate::support::seeded;

/// Each bad name comes with a part of the reason that it must be given.
fn check<T>(max_len: usize, good: &[&str], bad: &[(&str, &str)])
where
    T: FromStr<Err = NameError> + Display + Debug,
{
    let (longest, too_long) = ("a".repeat(max_len), "a".repeat(max_len + 1));
    for text in good.iter().chain([&longest.as_str()]) {
        assert_eq!(text.parse::<T>().unwrap().to_string(), *text);
    }
    for (text, reason) in bad.iter().chain(&[("", "empty"), (&too_long, "the limit is")]) {
        let error = text.parse::<T>().unwrap_err().to_string();
        assert!(error.contains(reason), "{error}");
    }
}

const DOTS: [(&str, &str); 3] = [(".a", "a dot"), ("a.", "a dot"), ("a..b", "two dots")];

#[test]
fn a_realm_is_lower_case_labels() {
    check::<Realm>(253, &["com.acme.plant-4", "local", "a_b.0"], &DOTS);
    check::<Realm>(253, &[], &[("Com.acme", "'C'"), ("a/b", "'/'"), ("a.*", "'*'"), ("é", "'é'")]);
}

#[test]
fn node_names_and_tenant_ids_are_safe_in_a_path() {
    let bad = [("..", "'.'"), ("-a", "must start"), ("a/b", "'/'"), ("a b", "' '"), ("é", "'é'")];
    check::<TenantId>(128, &["customer-456", "A_1"], &bad);
    check::<NodeName>(128, &["Node-1.eu_west", "7"], &bad[1..]);
    check::<NodeName>(128, &[], &[("..", "must start")]);
}

#[test]
fn topics_and_patterns_refuse_what_would_mislead() {
    let good = ["a", "Home.kitchen.温度", "a/b:c.$sys", "a.>b.c#"];
    let bad = [
        ("a.>", "reserved"),
        ("#", "reserved"),
        ("a.{b}", "'{'"),
        ("a b", "' '"),
        ("a\u{a0}b", "not allowed"),
        ("a\0", "not allowed"),
        ("a\u{200b}b", "not allowed"),
        ("a\u{202e}b", "not allowed"),
        (&"é".repeat(128), "256 bytes"),
    ];
    for bad in [&bad[..], &DOTS] {
        check::<Topic>(255, &good, bad);
        check::<Pattern>(255, &good, bad);
    }
}

#[test]
fn every_kind_of_invisible_character_is_refused_in_a_topic() {
    let invisible = "\u{ad}\u{34f}\u{61c}\u{115f}\u{17b4}\u{180e}\u{200d}\u{2064}\u{3164}\u{fe00}\
        \u{feff}\u{ffa0}\u{fff9}\u{1bca0}\u{1d173}\u{e0041}\u{e0100}";
    let accepted = invisible.chars().filter(|c| Topic::new(&format!("a{c}b")).is_ok());
    assert_eq!(accepted.map(u32::from).collect::<Vec<_>>(), [0; 0]);
}

#[test]
fn wildcards_are_whole_segments_of_patterns_only() {
    check::<Topic>(255, &[], &[("a.*", "wildcards"), ("**", "wildcards"), ("a*", "wildcards")]);
    let bad = [("a.**.b", "last segment"), ("a*", "whole segment"), ("a.***", "whole segment")];
    check::<Pattern>(255, &["*", "**", "a.*.c", "*.*.**"], &bad);
}

#[test]
fn a_node_id_is_exactly_64_hex_digits() {
    for text in ["", &"a".repeat(63), &"a".repeat(65), &"g".repeat(64), &"é".repeat(32)] {
        assert!(text.parse::<NodeId>().unwrap_err().to_string().contains("64 hex digits"));
    }
}

#[test]
fn deserialising_checks_the_rules_too() {
    assert!(serde_json::from_str::<Realm>("\"com.acme\"").is_ok());
    assert!(serde_json::from_str::<Realm>("\"Com\"").is_err());
    assert!(serde_json::from_str::<Pattern>("\"**.a\"").is_err());
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn an_error_is_one_short_printable_line(text in prop::collection::vec(any::<char>(), 0..400)) {
        let text = String::from_iter(text) + "\n";
        for error in [Topic::new(&text).unwrap_err(), Realm::new(&text).unwrap_err()] {
            let line = error.to_string();
            prop_assert!(line.len() < 800 && !line.contains(char::is_control), "{line}");
        }
    }
}
