//! Two organisations' gateways, as processes.

use super::site::*;

#[test]
fn a_partner_is_listed_and_only_its_public_topics_can_be_read() {
    let site = Site::new();
    site.run("ca init --realm org.market --dir market");
    let gateway = |ca: &str, realm: &str, partner: &str| {
        site.run(&format!("ca issue --ca {ca} --name {ca}-gate --role gateway --out {ca}-gate"));
        let policy =
            "{from_realm: org.market, to_realm: com.acme, allowed_topics: [org.market.prices.*]}";
        let file = format!(
            "gateway: {{realms: [{realm}], policies: [{policy}]}}\nfederation: {{region: {ca}, partners: [{{{partner}}}]}}"
        );
        site.write(&format!("{ca}-policy.yaml"), file);
        let realms = format!("[{{identity: {ca}-gate, isolation: federated}}]");
        site.start(&format!("{ca}-gate"), &format!("gateway: {ca}-policy.yaml\nrealms: {realms}"))
    };
    let market = gateway("market", "org.market", "realm: com.acme, roots: ca/ca.pem");
    let partner =
        format!("realm: org.market, roots: market/ca.pem, addresses: ['{}']", market.address);
    let ours = gateway("ca", "com.acme", &partner);
    let member = site.node_with("member", &[&ours], ", isolation: gateway");
    until(|| {
        let table = site.run(&format!("federation list --url {}", member.url));
        let row: Vec<_> = table.last().unwrap().split_whitespace().collect();
        matches!(row[..], ["org.market", "direct", _, "market", "prices.*", "up"])
    });
    assert_eq!(site.members(&member), ["ca-gate alive", "member alive"]);
    let listed = |rights: &str, command: &str| {
        let token = site.run(&format!("token issue --ca ca --client c {rights}")).concat();
        site.run(&format!("{command} --url {} --token {token}", member.url)).concat()
    };
    for rights in ["--tenant t --admin", "--publish home"] {
        assert!(!listed(rights, "federation list").contains("market"), "{rights}");
    }
    assert!(!listed("--tenant t --admin", "members").contains("ca-gate"));

    let reader = site.subscribe(&member, "prices.* --realm org.market --from start --count 1");
    let token = site.run("token issue --ca market --client desk --admin").concat();
    site.run(&format!("pub prices.kwh 31 --url {} --ca market/ca.pem --token {token}", market.url));
    assert_eq!(reader.succeed(), ["prices.kwh 31"]);
    site.refuses(
        &format!("sub bids --realm org.market --url {}", member.url),
        &["(denied_by_policy)"],
    );
}
