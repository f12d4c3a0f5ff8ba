use mesh_auth::{Action, ApiKeys, TokenError};

use crate::support::{HOUR, Keys, NOW, at, grant};

fn two_keys() -> (ApiKeys, [String; 2]) {
    let (mut keys, grant) =
        (ApiKeys::new(), grant().allow(Action::Publish, "a.*".parse().unwrap()));
    let secrets = [(1, None), (2, Some(HOUR))].map(|(seed, ttl)| {
        keys.issue("com.acme".parse().unwrap(), grant.clone(), at(NOW), ttl, [seed; 32]).unwrap()
    });
    (keys, secrets)
}

#[test]
fn a_key_stands_for_its_grant_until_it_ends_and_its_secret_is_not_stored() {
    let (keys, [lasting, brief]) = two_keys();
    let text = keys.render();
    assert!(ApiKeys::is_key(&lasting) && !text.contains(&lasting["mesh_key_".len()..]));
    let keys = ApiKeys::parse(&text).unwrap();
    let client = keys.verify(&brief, at(NOW + 3599)).unwrap();
    assert_eq!((client.client(), client.realm().as_str()), ("app", "com.acme"));
    assert_eq!(
        ["a.b", "b"].map(|topic| client.grants(Action::Publish, &topic.parse().unwrap()).is_ok()),
        [true, false]
    );
    assert_eq!(
        keys.verify(&brief, at(NOW + 3600)).unwrap_err(),
        TokenError::Expired(at(NOW + 3600))
    );
    assert!(keys.verify(&lasting, at(NOW * 2)).is_ok());
    for wrong in [&lasting[..lasting.len() - 1], keys.list().next().unwrap().id(), ""] {
        assert_eq!(keys.verify(wrong, at(NOW)).unwrap_err(), TokenError::UnknownKey);
    }
}

#[test]
fn revoking_or_narrowing_a_key_shows_on_the_client_that_it_proved() {
    let (mut keys, secrets) = two_keys();
    let [first, second] = secrets.each_ref().map(|secret| keys.verify(secret, at(NOW)).unwrap());
    assert!(ApiKeys::parse(&keys.render().replace("a.*", "a.b")).unwrap().is_revoked(&first));
    assert_eq!(keys.revoke(first.key_id().unwrap()).len(), 1);
    assert_eq!([keys.is_revoked(&first), keys.is_revoked(&second)], [true, false]);
    assert_eq!(keys.verify(&secrets[0], at(NOW)).unwrap_err(), TokenError::UnknownKey);
    assert_eq!([keys.revoke("other").len(), keys.revoke("app").len()], [0, 1]);
    assert!(
        keys.is_revoked(&second) && !keys.is_revoked(&Keys::new("com.acme").principal(&grant()))
    );
}

#[test]
fn a_damaged_file_is_refused_at_its_line() {
    let text = two_keys().0.render();
    for (damaged, line) in [
        (text.replace("keys\":1", "keys\":2"), 1),
        (text.replacen("\"id\":\"", "\"id\":\"0", 1), 2),
        (text[..text.len() - 9].into(), 3),
        (format!("{text}{}", text.lines().last().unwrap()), 4),
    ] {
        assert_eq!(ApiKeys::parse(&damaged).unwrap_err().line(), line);
    }
}

#[test]
fn a_file_of_format_1_keeps_its_text_and_its_keys() {
    let ((keys, [lasting, _]), stored) = (
        two_keys(),
        "mesh_key_0101010101010101010101010101010101010101010101010101010101010101 {\"mesh_api_keys\":1}\n{\"id\":\"c087e804662a8848\",\"blake3\":\"c087e804662a8848dc166685d0238bbbb25fb265ddcc303c9724979115434917\",\"realm\":\"com.acme\",\"grant\":{\"sub\":\"app\",\"publish\":[\"a.*\"]},\"created\":1700000000,\"expires\":1700003600}\n{\"id\":\"cc399edb3bc17eca\",\"blake3\":\"cc399edb3bc17eca723a2b2e6b7a3d4ecdc00a667dd39774ff5864c7ed3fbcdf\",\"realm\":\"com.acme\",\"grant\":{\"sub\":\"app\",\"publish\":[\"a.*\"]},\"created\":1700000000}\n",
    );
    assert_eq!(format!("{lasting} {}", keys.render()), stored);
    let (secret, file) = stored.split_once(' ').unwrap();
    assert_eq!(ApiKeys::parse(file).unwrap().verify(secret, at(NOW)).unwrap().client(), "app");
}
