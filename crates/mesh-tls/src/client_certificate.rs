//! Checks the form of a client's own certificate before it is presented.
//!
//! A node that refuses a certificate can only send a TLS alert, which does not say why. This check
//! gives the reason in the node's words. It grants nothing: the node decides, in `mesh-identity`,
//! whose tests hold the two checks to the same answers.

use mesh_wire::{NameError, NodeName, Pattern, Realm, TenantId};
use rustls_pki_types::CertificateDer;
use webpki::EndEntityCert;

const MAX_CHAIN: usize = 8;
const MAX_CHAIN_BYTES: usize = 16 << 10;
const MAX_PATTERNS: usize = 64;
/// The keys of the subject's OU values that grant a pattern.
const ACTIONS: [&str; 4] = ["publish", "subscribe", "call", "register"];
/// The DER contents of the object identifier for an organizational unit (OU), 2.5.4.11.
const ORGANIZATIONAL_UNIT: &[u8] = &[0x55, 4, 11];

/// Checks that `chain` has the form of a client's. An error continues "the certificate ...".
pub(crate) fn check(chain: &[CertificateDer<'_>]) -> Result<(), String> {
    if chain.len() > MAX_CHAIN || chain.iter().map(|der| der.len()).sum::<usize>() > MAX_CHAIN_BYTES
    {
        return Err(format!(
            "chain is too long; keep it to {MAX_CHAIN} certificates and {MAX_CHAIN_BYTES} bytes"
        ));
    }
    let leaf = chain.first().and_then(|der| EndEntityCert::try_from(der).ok());
    let leaf = leaf.ok_or("is not valid X.509; issue a new one")?;
    let id = client_id(&leaf.valid_uri_names().collect::<Vec<_>>())?;

    let mut patterns = 0;
    for unit in organizational_units(leaf.subject()) {
        if let Some((_, value)) = unit.split_once('=').filter(|(key, _)| ACTIONS.contains(key)) {
            value.parse::<Pattern>().map_err(|_| {
                format!("of {id:?} grants the invalid pattern {}; issue a new one", quote(value))
            })?;
            patterns += 1;
        }
    }
    if patterns > MAX_PATTERNS {
        return Err(format!("of {id:?} grants over {MAX_PATTERNS} patterns; use fewer"));
    }
    Ok(())
}

/// The id in a client's one URI, `spiffe://REALM/client/ID`, which `/tenant/ID` may follow.
fn client_id(uris: &[&str]) -> Result<NodeName, String> {
    let parts: Vec<_> = match uris {
        [uri] => uri.splitn(8, '/').collect(),
        _ => Vec::new(),
    };
    let (realm, id, tenant) = match parts[..] {
        ["spiffe:", "", realm, "client", id] => (realm, id, None),
        ["spiffe:", "", realm, "client", id, "tenant", tenant] => (realm, id, Some(tenant)),
        _ => {
            return Err("is not a client's, whose one URI SAN is spiffe://REALM/client/ID; \
                issue one with `mesh ca client`"
                .into());
        }
    };
    let parse = || {
        realm.parse::<Realm>()?;
        let id = id.parse()?;
        tenant.map(str::parse::<TenantId>).transpose()?;
        Ok(id)
    };
    parse().map_err(|error: NameError| format!("has a malformed URI SAN: {error}"))
}

/// The readable OU values in a subject, which is a list of sets of (identifier, value) pairs.
fn organizational_units(subject: &[u8]) -> impl Iterator<Item = String> {
    der_values(subject).flat_map(|(_, set)| der_values(set)).filter_map(|(_, pair)| {
        let mut pair = der_values(pair);
        pair.next().filter(|(_, identifier)| *identifier == ORGANIZATIONAL_UNIT)?;
        match pair.next()? {
            // UTF8String, PrintableString, TeletexString and IA5String.
            (12 | 19 | 20 | 22, bytes) => Some(String::from_utf8_lossy(bytes).into_owned()),
            // BMPString, which is UTF-16.
            (30, bytes) => {
                let (units, []) = bytes.as_chunks() else { return None };
                let units = units.iter().copied().map(u16::from_be_bytes);
                char::decode_utf16(units).collect::<Result<_, _>>().ok()
            }
            _ => None,
        }
    })
}

/// The tag and contents of each DER value in `input`, up to the first that is malformed.
fn der_values(mut input: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        // A chain is at most 16 KiB, so no length takes more than two bytes.
        let (tag, len, rest) = match *input {
            [tag, len @ ..=0x7f, ref rest @ ..] | [tag, 0x81, len, ref rest @ ..] => {
                (tag, len.into(), rest)
            }
            [tag, 0x82, high, low, ref rest @ ..] => (tag, u16::from_be_bytes([high, low]), rest),
            _ => return None,
        };
        let (contents, after) = rest.split_at_checked(len.into())?;
        input = after;
        Some((tag, contents))
    })
}

/// Quotes, escapes and shortens `text`, so that it is safe to log.
fn quote(text: &str) -> String {
    match text.char_indices().nth(80) {
        Some((cut, _)) => format!("{:?}...", &text[..cut]),
        None => format!("{text:?}"),
    }
}
