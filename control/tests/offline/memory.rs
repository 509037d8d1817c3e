use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use nbgw_control::model::{Backend, Binding, CallRequest};
use nbgw_control::{Config, Gateway, Result};
use nbgw_engine::{Command, Directory, Nanos, NetworkId};
use serde_json::json;

use crate::rig::{NETWORK, Rig, request};

/// Drops every command, so that the engine's memory is left out.
struct NoEngine(Arc<Directory>);

impl Backend for NoEngine {
    fn directory(&self) -> &Directory {
        &self.0
    }

    fn now(&self) -> Nanos {
        Nanos(0)
    }

    fn wall_clock(&self) -> Duration {
        Duration::ZERO
    }

    fn bind(&mut self, _: Binding) -> Result<()> {
        Ok(())
    }

    fn unbind(&mut self, _: Binding) {}

    fn expect_peer(&self, _: NetworkId, _: IpAddr) {}

    fn submit(&mut self, _: Command) {}
}

#[test]
fn a_call_of_two_bearers_takes_under_1792_octets() {
    const CALLS: i64 = 4000;
    let directory = Directory::new(Rig::new("").backend().directory().layout().clone());
    let config = Config::parse(NETWORK).unwrap();
    let mut gateway = Gateway::start(&config, NoEngine(directory), 1).unwrap();
    let leg = json!({ "type": "nb", "codec": "PCMA", "remote": "127.0.0.2:4000", "mux": "on" });
    let call: CallRequest = request(json!({ "terminations": [leg, leg] }));
    let held = allocation_counter::measure(|| {
        for _ in 0..CALLS {
            gateway.create_call(&call).unwrap();
        }
    });
    let octets = held.bytes_current / CALLS;
    println!("{octets} octets a call");
    assert!(octets < 1792, "{octets}");
}
