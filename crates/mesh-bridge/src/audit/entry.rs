//! The entries of the trail, before they are numbered and chained.

use base64::Engine;
use mesh_gateway::{Name, Operation, Route};
use mesh_wire::{Realm, Topic};
use serde::Serialize;

/// Entries on their way to the trail, each a JSON object with a `kind`, on a line of its own.
#[derive(Debug, Default)]
pub(crate) struct Entries(pub(super) Vec<u8>);

impl Entries {
    pub(crate) fn of(entry: &impl Serialize) -> Self {
        let mut lines = Self::default();
        lines.push(entry);
        lines
    }

    pub(crate) fn push(&mut self, entry: &impl Serialize) {
        serde_json::to_writer(&mut self.0, entry)
            .expect("entries are plain structs, and memory takes any write");
        self.0.push(b'\n');
    }

    /// Adds the line for events that have these `sizes`, without their payloads. `head` is their
    /// [`Crossed::head`], and `id` must need no escaping. This is much faster than serialising a
    /// [`Crossed`].
    pub(crate) fn push_crossed(&mut self, head: &[u8], id: Option<&str>, sizes: &[usize]) {
        self.0.extend_from_slice(head);
        if let Some(id) = id {
            ["\"id\":\"", id, "\","].iter().for_each(|part| self.0.extend(part.as_bytes()));
        }
        self.push_number("\"count\":", sizes.len());
        self.push_number(",\"bytes\":", sizes.iter().sum());
        if let [first, rest @ ..] = sizes
            && !rest.is_empty()
        {
            self.push_number(",\"sizes\":[", *first);
            rest.iter().for_each(|size| self.push_number(",", *size));
            self.0.push(b']');
        }
        self.0.extend_from_slice(b"}\n");
    }

    #[inline]
    fn push_number(&mut self, before: &str, number: usize) {
        self.0.extend_from_slice(before.as_bytes());
        self.0.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
    }
}

/// The entry for something that crossed, or for several events of one topic.
#[derive(Serialize)]
pub(crate) struct Crossed<'a> {
    kind: &'static str,
    from: &'a Realm,
    to: &'a Realm,
    operation: Operation,
    realm: &'a Realm,
    topic: &'a Topic,
    #[serde(skip_serializing_if = "Option::is_none")]
    original_topic: Option<&'a Topic>,
    /// The event's id on the far side.
    #[serde(skip_serializing_if = "Option::is_none")]
    id: Option<&'a str>,
    count: u64,
    bytes: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    payload: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    payload_base64: Option<String>,
}

impl<'a> Crossed<'a> {
    /// `payload` is the one that crossed. If the route anonymises, the `original` name is left out,
    /// since it may hold what a pseudonym hides.
    pub(crate) fn new(
        kind: &'static str,
        route: &'a Route,
        operation: Operation,
        original: &'a Name,
        name: &'a Name,
        payload: &'a [u8],
    ) -> Self {
        let shown = route.audit_detail().log_payloads.then(|| str::from_utf8(payload));
        Self {
            kind,
            from: route.from(),
            to: route.to(),
            operation,
            realm: name.realm(),
            topic: name.topic(),
            original_topic: (original != name && !route.anonymises()).then(|| original.topic()),
            id: None,
            count: 1,
            bytes: payload.len(),
            payload: shown.and_then(Result::ok),
            payload_base64: shown
                .and_then(Result::err)
                .map(|_| base64::engine::general_purpose::STANDARD.encode(payload)),
        }
    }

    pub(crate) fn with_id(self, id: Option<&'a str>) -> Self {
        Self { id, ..self }
    }

    /// The start of the entry's line, which is the same for all events of one name.
    pub(crate) fn head(self) -> Vec<u8> {
        let bare =
            Self { id: None, count: 0, bytes: 0, payload: None, payload_base64: None, ..self };
        let mut line = Entries::of(&bare).0;
        line.truncate(line.len() - "\"count\":0,\"bytes\":0}\n".len());
        line
    }

    /// Counts one more event in the entry.
    pub(crate) fn add(&mut self, payload: &[u8]) {
        (self.count, self.bytes) = (self.count + 1, self.bytes + payload.len());
    }
}

/// The entry for something that was denied, dropped or delayed. Equal records are counted, and
/// written as one line.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub(crate) struct DropRecord {
    kind: &'static str,
    from: Realm,
    to: Realm,
    operation: Operation,
    reason: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) realm: Option<Realm>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) topic: Option<Topic>,
}

impl DropRecord {
    pub(crate) fn new(
        kind: &'static str,
        reason: &'static str,
        route: &Route,
        operation: Operation,
        name: Option<&Name>,
    ) -> Self {
        Self {
            kind,
            from: route.from().clone(),
            to: route.to().clone(),
            operation,
            reason,
            realm: name.map(|name| name.realm().clone()),
            topic: name.map(|name| name.topic().clone()),
        }
    }
}

#[cfg(test)]
mod tests {
    use mesh_gateway::{PolicyFile, PseudonymKey};

    use super::*;

    #[test]
    fn a_line_from_a_shared_head_is_the_line_that_serde_writes() {
        let file = PolicyFile::parse(
            "gateway: {realms: [a, b], policies: [{from_realm: a, to_realm: b}]}",
        );
        let route = file.unwrap().routes(&PseudonymKey::from_bytes([0; 32])).remove(0);
        let [near, far] =
            ["x", "\"y"].map(|it| Name::new(route.from().clone(), it.parse().unwrap()));
        let line = || Crossed::new("crossed", &route, Operation::Publish, &near, &far, &[0; 12]);
        for id in [None, Some("0f-1-2")] {
            let mut lines = Entries::default();
            lines.push_crossed(&line().head(), id, &[12]);
            assert_eq!(lines.0, Entries::of(&line().with_id(id)).0);
        }
        let (mut lines, mut several) = (Entries::default(), line());
        lines.push_crossed(&line().head(), None, &[12, 0, 300]);
        [0, 300].into_iter().for_each(|size| several.add(&vec![0; size]));
        let mut expected = serde_json::to_value(several).unwrap();
        expected["sizes"] = serde_json::json!([12, 0, 300]);
        assert_eq!(serde_json::from_slice::<serde_json::Value>(&lines.0).unwrap(), expected);
    }
}
