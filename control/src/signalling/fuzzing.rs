//! The H.248 front end, for the target in `fuzz/`.

use std::time::Duration;

use nbgw_signalling::h248::text::{self, Item};
use nbgw_signalling::h248::{FrontEnd, Peer, Transport, tpkt};

use crate::{Config, Gateway, Offline};

/// Gives what the gateway sends once it is registered, all of which must be readable.
pub fn h248(config: &Config, mut gateway: Gateway<Offline>, messages: &[&[u8]]) -> Vec<Vec<u8>> {
    let settings = config.h248.clone().expect("a configuration with [h248]");
    let mut front = FrontEnd::new(settings, &gateway, 1);
    let from = Peer { transport: Transport::Udp, address: ([127, 0, 0, 2], 2944).into() };
    let registration = front.poll_transmit(&gateway).expect("a ServiceChange").message;
    let id = text::parse(&registration).ok().and_then(|it| it.items.first().and_then(Item::number));
    let reply = format!("!/1 mgc P={}{{C=-{{SC=ROOT}}}}", id.expect("its id"));
    front.handle_message(&mut gateway, from, reply.as_bytes());

    let mut sent = Vec::new();
    for message in messages {
        let _ = tpkt::take(&mut message.to_vec());
        front.handle_message(&mut gateway, from, message);
        while front.is_busy() {
            front.resume(&mut gateway);
        }
        gateway.run_until(gateway.elapsed() + Duration::from_millis(1));
        while let Some(transmit) = front.poll_transmit(&gateway) {
            let ours = transmit.message;
            assert!(text::parse(&ours).is_ok(), "we sent {}", ours.escape_ascii());
            sent.push(ours);
        }
    }
    sent
}
