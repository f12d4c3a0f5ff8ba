//! Writes the types and signatures in rustdoc's JSON as text that can be compared.
//!
//! The text leaves out what callers cannot depend on: the names of parameters, of generic
//! parameters and of lifetimes other than `'static`, and the order of bounds. Aliases are expanded.

use std::collections::{BTreeSet, HashMap};

use serde_json::Value;

use super::merge::{elements, entry, variant};

/// Stands for a type of the workspace that had no public path in the release.
pub(super) const UNRELEASED: &str = "{unreleased}";

#[derive(Clone)]
pub(super) struct Renderer<'a> {
    json: &'a Value,
    /// The released path of each item, by its id.
    names: &'a HashMap<String, &'a str>,
    /// The text for `Self` and for each generic parameter that is in scope.
    parameters: HashMap<String, String>,
    /// How many generic parameters have been given a number.
    numbered: usize,
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn join(parts: impl IntoIterator<Item = String>, separator: &str) -> String {
    parts.into_iter().collect::<Vec<_>>().join(separator)
}

fn word_if(condition: &Value, word: &'static str) -> &'static str {
    if *condition == true { word } else { "" }
}

/// The type and const parameters of `generics`, without those that stand for an `impl Trait`.
fn declared(generics: &Value) -> impl Iterator<Item = &Value> {
    elements(&generics["params"]).iter().filter(|parameter| {
        let (kind, content) = variant(&parameter["kind"]);
        kind != "lifetime" && content["is_synthetic"] != true
    })
}

impl<'a> Renderer<'a> {
    pub(super) fn new(json: &'a Value, names: &'a HashMap<String, &'a str>) -> Self {
        Self { json, names, parameters: HashMap::new(), numbered: 0 }
    }

    /// Returns a renderer that calls the parameters of `generics` `T0`, `T1` and so on.
    pub(super) fn within(&self, generics: &Value) -> Self {
        let mut inner = self.clone();
        for parameter in declared(generics) {
            inner
                .parameters
                .insert(text(&parameter["name"]).into(), format!("T{}", inner.numbered));
            inner.numbered += 1;
        }
        inner
    }

    /// Returns a renderer that writes `Self` as `implementer`.
    pub(super) fn with_self(&self, implementer: &str) -> Self {
        let mut inner = self.clone();
        inner.parameters.insert("Self".into(), implementer.into());
        inner
    }

    /// The signature of a function, or the type of a field, a constant, a static or an alias.
    pub(super) fn item(&self, item: &Value) -> String {
        let (kind, content) = variant(&item["inner"]);
        let inner = self.within(&content["generics"]);
        let generics = inner.generics(&content["generics"]);
        match kind {
            "function" => {
                let asynchronous = word_if(&content["header"]["is_async"], "async ");
                let generics = if generics == "<>" { "" } else { &generics };
                format!("{asynchronous}fn{generics}{}", inner.signature(&content["sig"]))
            }
            "struct_field" => self.type_name(content),
            "constant" | "assoc_const" => format!("const {}", self.type_name(&content["type"])),
            "static" => format!("static {}", self.type_name(&content["type"])),
            "type_alias" | "assoc_type" => {
                let bounds = inner.bounds(&content["bounds"]);
                format!("type{generics}: [{bounds}] = {}", inner.type_name(&content["type"]))
            }
            _ => format!("a {kind}"),
        }
    }

    /// The parameters with their defaults, and then all bounds, wherever they were written.
    pub(super) fn generics(&self, generics: &Value) -> String {
        let (mut parameters, mut bounds) = (Vec::new(), BTreeSet::new());
        let mut add_bounds = |subject: &str, list: &Value| {
            let list = elements(list).iter().filter_map(|bound| self.bound(bound));
            bounds.extend(list.map(|bound| format!("{subject}: {bound}")));
        };
        for parameter in declared(generics) {
            let name = self.parameter(text(&parameter["name"]));
            let (kind, content) = variant(&parameter["kind"]);
            add_bounds(&name, &content["bounds"]);
            parameters.push(match &content["default"] {
                _ if kind == "const" => format!("{name}: {}", self.type_name(&content["type"])),
                Value::Null => name,
                default => format!("{name} = {}", self.type_name(default)),
            });
        }
        for predicate in elements(&generics["where_predicates"]) {
            let predicate = &predicate["bound_predicate"];
            add_bounds(&self.type_name(&predicate["type"]), &predicate["bounds"]);
        }
        let clause = if bounds.is_empty() { "" } else { " where " };
        format!("<{}{clause}{}>", parameters.join(", "), join(bounds, ", "))
    }

    pub(super) fn bounds(&self, bounds: &Value) -> String {
        let bounds = elements(bounds).iter().filter_map(|bound| self.bound(bound));
        join(bounds.collect::<BTreeSet<_>>(), " + ")
    }

    fn bound(&self, bound: &Value) -> Option<String> {
        match variant(bound) {
            ("trait_bound", bound) => {
                let maybe = if bound["modifier"] == "maybe" { "?" } else { "" };
                Some(format!("{maybe}{}", self.path(&bound["trait"])))
            }
            ("outlives", lifetime) => (*lifetime == "'static").then(|| "'static".into()),
            // This is `use<..>`, which says what an `impl Trait` borrows.
            (_, captured) => Some(format!("use<{} captured>", elements(captured).len())),
        }
    }

    fn signature(&self, signature: &Value) -> String {
        let inputs = elements(&signature["inputs"]).iter().map(|input| {
            let receiver = if input[0] == "self" { "self: " } else { "" };
            format!("{receiver}{}", self.type_name(&input[1]))
        });
        format!("({}) -> {}", join(inputs, ", "), self.type_name(&signature["output"]))
    }

    fn parameter(&self, name: &str) -> String {
        self.parameters.get(name).map_or(name, String::as_str).into()
    }

    fn types(&self, types: &Value) -> String {
        join(elements(types).iter().map(|one| self.type_name(one)), ", ")
    }

    pub(super) fn type_name(&self, value: &Value) -> String {
        let (kind, content) = variant(value);
        let inner = || self.type_name(&content["type"]);
        match kind {
            "" => "()".into(),
            "resolved_path" => self.path(content),
            "generic" => self.parameter(text(content)),
            "primitive" => text(content).into(),
            "tuple" => format!("({})", self.types(content)),
            "slice" => format!("[{}]", self.type_name(content)),
            "array" => format!("[{}; {}]", inner(), self.parameter(text(&content["len"]))),
            "borrowed_ref" => {
                let lifetime = if content["lifetime"] == "'static" { "'static " } else { "" };
                format!("&{lifetime}{}{}", word_if(&content["is_mutable"], "mut "), inner())
            }
            "raw_pointer" => format!("*{}{}", word_if(&content["is_mutable"], "mut "), inner()),
            "impl_trait" => format!("impl {}", self.bounds(content)),
            "dyn_trait" => {
                let traits =
                    elements(&content["traits"]).iter().map(|one| self.path(&one["trait"]));
                format!("dyn {}", join(traits.collect::<BTreeSet<_>>(), " + "))
            }
            "function_pointer" => format!("fn{}", self.signature(&content["sig"])),
            "qualified_path" => {
                format!("<{}>::{}", self.type_name(&content["self_type"]), text(&content["name"]))
            }
            _ => value.to_string(),
        }
    }

    /// The name of a type or a trait, with its arguments.
    pub(super) fn path(&self, path: &Value) -> String {
        let (kind, content) = variant(&path["args"]);
        if kind == "parenthesized" {
            let (inputs, output) = (self.types(&content["inputs"]), &content["output"]);
            return format!("{}({inputs}) -> {}", self.name(&path["id"]), self.type_name(output));
        }
        let mut arguments: Vec<_> =
            elements(&content["args"]).iter().filter_map(|one| self.argument(one)).collect();
        if let Some(alias) = entry(self.json, "index", &path["id"])["inner"].get("type_alias") {
            return self.expand(alias, arguments);
        }
        if elements(&content["args"]).iter().any(|one| one["lifetime"] == "'static") {
            arguments.insert(0, "'static".into());
        }
        for constraint in elements(&content["constraints"]) {
            let name = text(&constraint["name"]);
            arguments.push(match variant(&constraint["binding"]) {
                ("equality", term) => format!("{name} = {}", self.type_name(&term["type"])),
                (_, bounds) => format!("{name}: {}", self.bounds(bounds)),
            });
        }
        match arguments.is_empty() {
            true => self.name(&path["id"]),
            false => format!("{}<{}>", self.name(&path["id"]), arguments.join(", ")),
        }
    }

    fn argument(&self, argument: &Value) -> Option<String> {
        match variant(argument) {
            ("lifetime", _) => None,
            ("type", content) => Some(self.type_name(content)),
            (_, constant) => Some(self.parameter(text(&constant["expr"]))),
        }
    }

    fn expand(&self, alias: &Value, arguments: Vec<String>) -> String {
        let (mut inner, mut arguments) = (self.clone(), arguments.into_iter());
        for parameter in declared(&alias["generics"]) {
            let default = || inner.type_name(&parameter["kind"]["type"]["default"]);
            let argument = arguments.next().unwrap_or_else(default);
            inner.parameters.insert(text(&parameter["name"]).into(), argument);
        }
        inner.type_name(&alias["type"])
    }

    /// The released path of an item of the workspace, or the path of a foreign item.
    pub(super) fn name(&self, id: &Value) -> String {
        let summary = entry(self.json, "paths", id);
        let path: Vec<_> = elements(&summary["path"]).iter().map(text).collect();
        match path[..] {
            _ if summary["crate_id"] == 0 || summary.is_null() => {
                self.names.get(&id.to_string()).copied().unwrap_or(UNRELEASED).into()
            }
            ["std" | "core" | "alloc", ..] => path.join("::"),
            // A dependency may move an item between its private modules.
            [first, .., last] => format!("{first}::{last}"),
            _ => path.join("::"),
        }
    }
}
