//! These tests run rustdoc on small samples, which takes a second each, so they share them. They
//! do not need cargo-semver-checks.

use std::sync::LazyLock;

use super::*;

const RELEASED: &str = "
    #[derive(Clone)]
    pub struct Event { pub size: u32, id: u8 }
    impl Event {
        pub fn new(size: u32) -> Self { todo!() }
        pub fn label<T: Into<String>>(&self, text: T) -> &str { todo!() }
        pub fn check(&self) -> Result<()> { todo!() }
        pub fn clear(&mut self) {}
        #[doc(hidden)] pub fn internal() {}
    }
    pub enum Error { Full(usize), Closed }
    impl From<Error> for std::io::Error { fn from(_: Error) -> Self { todo!() } }
    pub type Result<T, E = Error> = std::result::Result<T, E>;
    pub trait Sink: Send { fn put(&self, event: Event); }
    pub mod limits { pub const MAX: usize = 1; }
    pub struct Id(pub u8);
    pub struct Options {}
    pub use Options as Settings;
";

fn workspace(name: &str, inner: &str, facade: &str) -> Value {
    let folder = std::env::temp_dir().join(format!("xtask-{}-{name}", std::process::id()));
    let merged = sample::workspace(&folder, inner, facade).unwrap();
    fs::remove_dir_all(folder).unwrap();
    merged
}

/// Compares a release that had [`RELEASED`] in the crate `facade` with a workspace of two crates.
fn problems(name: &str, inner: &str, facade: &str) -> Vec<String> {
    static OLD: LazyLock<Value> = LazyLock::new(|| workspace("old", "", RELEASED));
    surface::compare(&OLD, &workspace(name, inner, facade)).unwrap().problems
}

#[test]
fn moving_renaming_and_adding_break_nothing() {
    let inner = "
        mod private {
            #[derive(Clone, Debug)]
            pub struct Message { pub size: u32, other: String }
            impl Message {
                pub fn new(bytes: u32) -> Message { todo!() }
                pub fn label<'a, S>(&'a self, text: S) -> &'a str where S: Into<String> { todo!() }
                pub fn check(&self) -> Result<(), crate::Error> { todo!() }
                pub fn clear(&mut self) {}
                pub fn added() {}
            }
        }
        pub use private::Message;
        pub enum Error { Full(usize), Closed }
        impl From<Error> for std::io::Error { fn from(_: Error) -> Self { todo!() } }
        pub mod bounds { pub const MAX: usize = 1; }
        pub struct Key(pub u8);
        pub struct Settings {}
    ";
    let facade = "
        pub use inner::{Error, Key as Id, Message, Settings, bounds as limits};
        #[deprecated] pub type Event = Message;
        #[deprecated] pub type Options = Settings;
        pub type Result<T, E = Error> = std::result::Result<T, E>;
        pub trait Sink: Send { fn put(&self, message: Message); }
    ";
    assert_eq!(problems("compatible", inner, facade), [""; 0]);
}

#[test]
fn each_break_in_a_re_exported_item_is_found() {
    let breaks = [
        ("pub fn clear", "fn clear", "gone: facade::Event::clear"),
        ("pub const", "#[doc(hidden)] pub const", "gone: facade::limits::MAX"),
        ("new(size: u32)", "new(size: u64)", "changed: facade::Event::new"),
        ("pub size: u32", "pub size: u64", "changed: facade::Event.size"),
        ("Full(usize)", "Full(u8)", "changed: facade::Error::Full.0"),
        ("T: Into<String>", "T: Into<String> + Send", "changed: facade::Event::label"),
        ("-> Result<()>", "-> Result<(), u8>", "changed: facade::Event::check"),
        ("E = Error", "E = String", "changed: facade::Result"),
        ("event: Event", "event: &Event", "changed: facade::Sink::put"),
        ("#[derive(Clone)]", "", "gone: impl core::clone::Clone for facade::Event"),
        (
            "for std::io::Error",
            "for String",
            "gone: impl core::convert::From<facade::Error> for std::io::error::Error",
        ),
        // Two paths of one type now lead to two types.
        ("pub use Options as Settings;", "pub struct Settings {}", "changed: facade::Settings"),
        // An alias does not replace a constructor.
        (
            "struct Id(pub u8);",
            "struct Key(pub u8); pub type Id = Key;",
            "gone: facade::Id as a value",
        ),
    ];
    let broken =
        breaks.iter().fold(RELEASED.to_owned(), |all, (from, to, _)| all.replace(from, to));
    let found = problems("broken", &broken, "pub use inner::*;");

    let mut headings: Vec<_> = found.iter().filter_map(|problem| problem.lines().next()).collect();
    let mut expected = breaks.map(|(.., heading)| heading);
    headings.sort_unstable();
    expected.sort_unstable();
    assert_eq!(headings, expected);
    let explained = "changed: facade::Event::new
    was fn(u32) -> facade::Event
    is  fn(u64) -> facade::Event";
    assert!(found.iter().any(|problem| problem == explained), "{found:?}");
}

#[test]
fn a_lost_feature_or_default_is_found_unless_it_was_unstable() {
    let package = |features: Value| -> [Package; 1] {
        [serde_json::from_value(
            serde_json::json!({"name": "a", "manifest_path": "", "features": features}),
        )
        .unwrap()]
    };
    let old = package(serde_json::json!({"default": ["cli"], "cli": [], "otlp": [], "sim": []}));
    let new = package(serde_json::json!({"default": [], "cli": []}));
    assert_eq!(
        lost_features(&old, &new, &["a/sim"]),
        ["gone: the feature a/otlp", "gone: the feature a/cli as a default"]
    );
}
