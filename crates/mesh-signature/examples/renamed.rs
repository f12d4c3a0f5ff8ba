//! Signs an event, renames it as a gateway would, and checks it as a reader in another realm does.

use std::error::Error;
use std::time::SystemTime;

use mesh_identity::{Authority, Request, Verifier};
use mesh_signature::{Attestation, Name, sign, verify};
use mesh_wire::Headers;

fn main() -> Result<(), Box<dyn Error>> {
    let original = Name::new("exchange".parse()?, "prices.gold".parse()?);
    let renamed = Name::new("broker".parse()?, "feed.gold".parse()?);
    let ca = Authority::generate(original.realm())?;
    let desk = ca.issue(&Request::new("desk".parse()?))?.identity()?;
    let gateway = ca.issue(&Request::new("edge".parse()?).role("gateway"))?.identity()?;

    let headers =
        sign(&*desk.notary(), original.realm(), original.topic(), &Headers::new(), b"2400")?;
    let attestation = Attestation::new(&*gateway.notary(), &original, &renamed);
    let headers = attestation.append_to(headers).ok_or("the headers are full")?;

    let verifier = Verifier::new().trust_realm_of(&desk);
    for price in ["2400", "9999"] {
        let (realm, topic) = (renamed.realm(), renamed.topic());
        match verify(&verifier, realm, topic, &headers, price.as_bytes(), SystemTime::now()) {
            Ok(signed) => {
                println!("{price}: signed by {} as {}", signed.signer().name(), signed.name());
            }
            Err(error) => println!("{price}: {error}"),
        }
    }
    Ok(())
}
