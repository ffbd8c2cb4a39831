use std::path::Path;
use std::process::Command;

use tonic::Code;
use tonic::transport::Channel;
use tonic_health::pb::health_check_response::ServingStatus;
use xweir_proto::v1;
use xweir_proto::v1::mediator_client::MediatorClient;

use crate::harness::{Home, Server};
use crate::property::connect;

pub async fn channel(server: &Server<'_>) -> Channel {
    connect(&server.address).await
}

#[tokio::test]
async fn health_is_served_and_a_wrong_query_is_an_invalid_argument() {
    let home = Home::new();
    let server = home.serve(&[]);
    let mut health = tonic_health::pb::health_client::HealthClient::new(channel(&server).await);
    for service in ["", "xweir.v1.Mediator"] {
        let checked = health.check(tonic_health::pb::HealthCheckRequest { service: service.into() }).await;
        assert_eq!(checked.unwrap().into_inner().status(), ServingStatus::Serving);
    }
    let request = v1::QueryRequest { query: "1 idiv 0".into(), ..Default::default() };
    let mut responses = MediatorClient::new(channel(&server).await).query(request).await.unwrap().into_inner();
    let status = responses.message().await.unwrap_err();
    assert!(status.code() == Code::InvalidArgument && status.message().starts_with("FOAR0001"), "{status}");
}

#[test]
fn a_python_client_gets_fifty_megabytes_through_reflection_alone() {
    let home = Home::new();
    let document = format!("<r>{}</r>", format!("<e>{}</e>", "é€".repeat(1000)).repeat(10_000));
    home.write("d/big.xml", &document);
    let server = home.serve(&["d=d"]);
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples/reflection_client.py");
    let ask = |query: &str| {
        let done = Command::new("python3")
            .arg(&script)
            .args([&server.address, query])
            .env("PYTHONUTF8", "1")
            .output()
            .unwrap();
        assert!(done.status.success(), "tests/run provides Python's grpcio: {}", String::from_utf8_lossy(&done.stderr));
        String::from_utf8(done.stdout).unwrap()
    };
    assert!(document.len() > 50_000_000 && ask("doc('d/big.xml')").trim_end() == document);
    assert_eq!(ask("doc('d/big.xml')/r/e").lines().count(), 10_000);
}
