use std::time::SystemTime;

use mesh_gateway::{Content, Decision, Denial, Keys, Name, PolicyFile, PseudonymKey, Route};
use mesh_identity::{Authority, Identity, Request, Verifier};
use mesh_wire::Headers;

pub(crate) fn key() -> PseudonymKey {
    PseudonymKey::from_bytes([9; 32])
}

/// A file whose one policy starts on line 4, and has `settings` from line 6.
pub(crate) fn text(from: &str, to: &str, settings: &str) -> String {
    let settings: String = settings
        .lines()
        .map(|line| format!("      {}\n", line.trim_start_matches(' ').replace('\t', "  ")))
        .collect();
    format!(
        "gateway:\n  realms: [a, a.b, b, c, t.1, t.2]\n  policies:\n    - from_realm: \"{from}\"\n      to_realm: {to}\n{settings}"
    )
}

pub(crate) fn route_in(text: &str, from: &str, to: &str) -> Route {
    PolicyFile::parse(text)
        .unwrap()
        .route(&from.parse().unwrap(), &to.parse().unwrap(), &key())
        .unwrap()
}

pub(crate) fn route(from: &str, to: &str, settings: &str) -> Route {
    route_in(&text(from, to, settings), from, to)
}

/// From `realm/topic`.
pub(crate) fn name(text: &str) -> Name {
    let (realm, topic) = text.split_once('/').unwrap();
    Name::new(realm.parse().unwrap(), topic.parse().unwrap())
}

pub(crate) fn show(name: &Name) -> String {
    format!("{}/{}", name.realm(), name.topic())
}

pub(crate) fn decide(route: &Route, near: &str) -> String {
    match route.decide(&name(near)) {
        Decision::Denied(why) => why.code().into(),
        Decision::Crosses(crossing) => show(crossing.name()),
        Decision::Feeds(feeds) => format!("feeds {}", show(feeds[0].name())),
        other => panic!("{other:?}"),
    }
}

pub(crate) fn content(headers: &[(&str, &str)], payload: &str) -> Content {
    let headers =
        headers.iter().fold(Headers::new(), |all, (name, value)| all.with(name, value).unwrap());
    Content::new(headers, payload.to_owned(), None)
}

pub(crate) fn cross(
    route: &Route,
    keys: &Keys,
    near: &str,
    content: Content,
) -> Result<Content, Denial> {
    let Decision::Crosses(crossing) = route.decide(&name(near)) else { panic!("{near} is denied") };
    route.transform(&crossing, content, SystemTime::now(), keys)
}

/// A member and a gateway of `realm`.
pub(crate) fn nodes(realm: &str) -> [Identity; 2] {
    let ca = Authority::generate(&realm.parse().unwrap()).unwrap();
    [
        Request::new("member".parse().unwrap()),
        Request::new("gateway".parse().unwrap()).role("gateway"),
    ]
    .map(|request| ca.issue(&request).unwrap().identity().unwrap())
}

pub(crate) fn keys_of(near: &Identity, far: &Identity) -> Keys {
    Keys::new(Verifier::new().trust_realm_of(near), near.notary(), far.notary())
}

pub(crate) fn keys() -> Keys {
    keys_of(&nodes("a")[1], &nodes("b")[1])
}
