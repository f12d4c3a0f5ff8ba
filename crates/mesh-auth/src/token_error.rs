//! The errors of tokens and API keys.

use std::time::SystemTime;

use humantime::format_rfc3339_seconds as date;
use mesh_wire::Realm;

/// Why a token could not be made, or is not accepted.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TokenError {
    /// It is not a JWT with the claims of a mesh token.
    #[error("the token is not a mesh JWT; make one with `mesh token issue`")]
    Malformed,
    /// It is over 8 KiB.
    #[error("the token is over the limit of 8 KiB; grant fewer, wider patterns")]
    TooLong,
    /// It has no signature, or names the algorithm `none`.
    #[error("the token is unsigned; make one with `mesh token issue`")]
    Unsigned,
    /// It names another algorithm.
    #[error("the token is not signed with ES256; make one with `mesh token issue`")]
    Algorithm,
    /// There is no key for its realm here.
    #[error(
        "the token is for realm {0}, whose tokens this node does not take; use a node of that realm that has its token.pub.pem"
    )]
    UnknownRealm(Realm),
    /// Its realm's key did not sign it.
    #[error(
        "the token is not signed by its realm's key; issue it from the CA of this node's certificate"
    )]
    Signature,
    /// It ended at this time.
    #[error("the token expired at {}; issue a new one", date(*.0))]
    Expired(SystemTime),
    /// It starts at this time.
    #[error("the token is not valid until {}; check the machines' clocks", date(*.0))]
    NotYetValid(SystemTime),
    /// The client id breaks its rules.
    #[error("a client id must be 1 to 128 printable ASCII characters, with no spaces")]
    ClientId,
    /// The lifetime is out of range.
    #[error("a token's ttl must be from 1 s to 10 years")]
    Ttl,
    /// The signing key is unusable.
    #[error("the token key is not a P-256 key in PKCS#8 form; use the one in the CA's folder")]
    Key,
    /// The API key is not listed.
    #[error("the API key is unknown or revoked; ask for a new one")]
    UnknownKey,
    /// The list of API keys is full.
    #[error("there are 100,000 API keys, which is the limit; revoke some")]
    TooManyKeys,
    /// Its `iss` is not trusted.
    #[error("the token's issuer is not one that this node trusts; check its iss claim")]
    UnknownIssuer,
    /// Its `aud` claim matches no realm, or several.
    #[error("the token's aud claim must hold the audience of exactly one realm of this node")]
    Audience,
    /// No key of its issuer has its `kid` and fits its `alg`.
    #[error("no key of the token's issuer has its kid and fits its alg; update the JWKS file")]
    IssuerKey,
    /// Its issuer's key did not sign it.
    #[error("the token is not signed by its issuer's key; get a new one, or update the JWKS file")]
    IssuerSignature,
    /// A claim of an outside issuer's token is missing or has the wrong shape.
    #[error("the token needs sub, aud and exp, and valid patterns in its grants and its scope")]
    Claims,
    /// A channel token was given for a client's, or the reverse.
    #[error("a channel token and a client token cannot stand for each other; use the other kind")]
    Kind,
}
