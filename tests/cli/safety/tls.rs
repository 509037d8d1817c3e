//! TLS, with OpenSSL's certificates and curl as the client.

use std::net::TcpStream;
use std::process::Command;

use nbgw_testkit::have_program;

use super::*;

const KEYS: &str = "tls_certificate = 'certificate.pem'\ntls_key = 'key.pem'\n";
const ECDSA: &str = "ec -pkeyopt ec_paramgen_curve:prime256v1";

fn certify(site: &Site, kind: &str) -> bool {
    if !have_program("openssl", "openssl") || !have_program("curl", "curl") {
        return false;
    }
    let arguments = site.localise(&format!(
        "req -x509 -newkey {kind} -nodes -keyout key.pem -out certificate.pem -subj /CN=gw \
         -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
    ));
    let mut openssl = Command::new("openssl");
    let made = openssl.args(arguments.split(' ')).current_dir(site.path("")).output().unwrap();
    assert!(made.status.success(), "{}", String::from_utf8_lossy(&made.stderr));
    true
}

fn curl(site: &Site, options: &str, url: &str) -> Option<String> {
    let mut curl = Command::new("curl");
    curl.args(["--silent", "--fail", "--noproxy", "*", "--max-time", "30", url]);
    let output = curl.args(options.split(' ')).current_dir(site.path("")).output().unwrap();
    output.status.success().then(|| String::from_utf8(output.stdout).unwrap())
}

#[test]
fn the_api_speaks_tls_and_takes_a_new_certificate_on_reload() {
    let site = Site::new();
    if !certify(&site, ECDSA) {
        return;
    }
    let calls = "[[call]]\nterminations = [{ type = 'rtp' }]\n".repeat(400);
    let gateway = site.gateway(&format!("{CIRCUIT}{calls}{TCP}{KEYS}"));
    let (api, list) = (gateway.address.to_string(), format!("{}/v1/calls", gateway.address));
    for version in ["--tlsv1.3", "--tls-max 1.2"] {
        let reply = curl(&site, &format!("--cacert certificate.pem {version}"), &list).unwrap();
        assert_eq!(serde_json::from_str::<Value>(&reply).unwrap()["calls"][399]["id"], 400);
    }
    assert_eq!(curl(&site, "--insecure", &list.replace("https", "http")), None);
    assert!(site.nbgw(&["status", "--api", &api]).unwrap_err().contains("--ca-file"));
    let capture = ["capture", "--circuit", "e1", "--packets", "3", "-w", "e1.pcapng"];
    let said =
        site.nbgw(&[&capture[..], &["--api", &api, "--ca-file", "certificate.pem"]].concat());
    assert!(said.unwrap().contains("3 packets captured"));

    for (round, kind) in ["rsa:2048", "ed25519"].into_iter().enumerate() {
        fs::copy(site.path("certificate.pem"), site.path("old.pem")).unwrap();
        certify(&site, kind);
        gateway.signal(Signal::SIGHUP);
        gateway.until_logged("reloaded", round + 1);
        assert!(curl(&site, "--cacert certificate.pem", &list).is_some(), "{kind}");
        assert_eq!(curl(&site, "--cacert old.pem", &list), None);
    }
    assert!(!gateway.log().contains("next start"));
}

#[test]
fn handshakes_that_never_start_keep_nobody_out() {
    let site = Site::new();
    if !certify(&site, ECDSA) {
        return;
    }
    let mut gateway = site.gateway(&format!("{TCP}{KEYS}"));
    let address = gateway.address.to_string().replace("https://", "");
    let _silent = [(); 70].map(|()| TcpStream::connect(&address).unwrap());
    let health = format!("{}/v1/health", gateway.address);
    assert!(curl(&site, "--cacert certificate.pem --max-time 9", &health).is_some());
    assert_eq!(gateway.get("/v1/health")["healthy"], true);
}

#[test]
fn a_key_of_another_certificate_is_refused_with_its_line() {
    let (site, other) = (Site::new(), Site::new());
    if !certify(&site, ECDSA) || !certify(&other, ECDSA) {
        return;
    }
    fs::copy(other.path("key.pem"), site.path("key.pem")).unwrap();
    fs::write(site.path("nbgw.toml"), site.localise(&format!("{NETWORK}{TCP}{KEYS}"))).unwrap();
    let error = site.nbgw(&["run", "-c", "nbgw.toml"]).unwrap_err();
    assert!(error.contains("nbgw.toml:7: api.tls_key: the key cannot be used"), "{error}");
}
