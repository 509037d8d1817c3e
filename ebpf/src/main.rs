//! Steers UDP for the gateway's ports to its AF_XDP sockets, and leaves all else to the kernel.
//!
//! `dataplane/io/src/xdp/program.rs` sizes and fills the maps.
#![no_std]
#![no_main]

use aya_ebpf::bindings::BPF_F_MMAPABLE;
use aya_ebpf::bindings::sk_action::SK_PASS;
use aya_ebpf::bindings::xdp_action::XDP_PASS;
use aya_ebpf::helpers::bpf_ktime_get_ns;
use aya_ebpf::macros::{map, sk_lookup, xdp};
use aya_ebpf::maps::{Array, HashMap, SockMap, XskMap};
use aya_ebpf::programs::{SkLookupContext, XdpContext};

/// An IPv6 address in network order. An IPv4 one is mapped into it (RFC 4291 2.5.5.2).
type Address = [u32; 4];

/// The slot of each of our addresses.
#[map]
static ADDRESSES: HashMap<Address, u32> = HashMap::with_max_entries(1, 0);

/// For each slot, one bit for each port.
#[map]
static PORTS: Array<u64> = Array::with_max_entries(WORDS_PER_SLOT, 0);

/// The AF_XDP socket of each queue.
#[map]
static QUEUES: XskMap = XskMap::with_max_entries(1, 0);

/// For each slot, the kernel socket that takes what AF_XDP did not.
#[map]
static KERNEL_SOCKETS: SockMap = SockMap::with_max_entries(1, 0);

/// By queue. The gateway has it mapped, so it needs no privilege to read it.
#[map]
static TALLIES: Array<Tally> = Array::with_max_entries(1, BPF_F_MMAPABLE);

/// A cache line, since each queue runs on its own core.
#[repr(C)]
struct Tally {
    /// The longest frame that the queue's socket can take.
    max_frame: u32,
    /// The kernel redirects after the program has ended, and counts only some of its failures.
    redirected: u32,
    _rest: [u32; 14],
}

const WORDS_PER_SLOT: u32 = 65_536 / 64;
const IPV4: u16 = 0x0800;
const IPV6: u16 = 0x86dd;
const CUSTOMER_TAG: u16 = 0x8100;
const SERVICE_TAG: u16 = 0x88a8;
const UDP: u8 = 17;
const AF_INET: u32 = 2;

#[xdp]
fn steer(context: XdpContext) -> u32 {
    let Some((address, port)) = destination(&context) else { return XDP_PASS };
    if slot(&address, port).is_none() {
        return XDP_PASS;
    }
    let queue = context.rx_queue_index();
    let Some(tally) = TALLIES.get_ptr_mut(queue) else { return XDP_PASS };
    // SAFETY: the entry is valid. A race, as under RPS, only makes the count too low.
    let tally = unsafe { &mut *tally };
    if context.data() + usize::from(tally.max_frame as u16) < context.data_end() {
        return XDP_PASS;
    }
    let Ok(redirect) = QUEUES.redirect(queue, 0) else { return XDP_PASS };
    tally.redirected = tally.redirected.wrapping_add(1);
    stamp(&context);
    redirect
}

/// Gives datagrams for our ports that went through the kernel, such as those it has reassembled,
/// to one socket for the whole address.
#[sk_lookup]
fn collect(context: SkLookupContext) -> u32 {
    // SAFETY: the kernel passes a valid context. Volatile reads keep each access to one field,
    // which is all that the verifier allows.
    let (protocol, address, port) = unsafe {
        let lookup = context.lookup;
        let word = |place: usize| (&raw const (*lookup).local_ip6[place]).read_volatile();
        let ipv6 = [word(0), word(1), word(2), word(3)];
        let ipv4 = mapped((&raw const (*lookup).local_ip4).read_volatile());
        let address = if (*lookup).family == AF_INET { ipv4 } else { ipv6 };
        ((*lookup).protocol, address, (*lookup).local_port as u16)
    };
    if protocol == u32::from(UDP)
        && let Some(slot) = slot(&address, port)
    {
        // On failure the kernel goes on with its own lookup.
        let _ = KERNEL_SOCKETS.redirect_sk_lookup(&context, slot, 0);
    }
    SK_PASS
}

/// Where a whole UDP datagram with a plain IP header is going.
#[inline(always)]
fn destination(context: &XdpContext) -> Option<(Address, u16)> {
    let word = |offset| read(context, offset).map(u16::from_be);
    let mut packet = 14;
    for _ in 0..2 {
        if matches!(word(packet - 2)?, CUSTOMER_TAG | SERVICE_TAG) {
            packet += 4;
        }
    }
    match word(packet - 2)? {
        IPV4 => {
            let plain = read::<u8>(context, packet)? == 0x45;
            let whole = word(packet + 6)? & 0x3fff == 0;
            let udp = read::<u8>(context, packet + 9)? == UDP;
            (plain && whole && udp)
                .then_some((mapped(read(context, packet + 16)?), word(packet + 22)?))
        }
        IPV6 => {
            let address: Address = read(context, packet + 24)?;
            let udp = read::<u8>(context, packet + 6)? == UDP;
            // A mapped address must not pass for one of our IPv4 ones.
            let native = address[0] | address[1] != 0;
            (udp && native).then_some((address, word(packet + 42)?))
        }
        _ => None,
    }
}

#[inline(always)]
fn mapped(ipv4: u32) -> Address {
    [0, 0, 0xffff_u32.to_be(), ipv4]
}

/// The address's slot, if the port is ours.
#[inline(always)]
fn slot(address: &Address, port: u16) -> Option<u32> {
    // SAFETY: entries are never changed or removed while the program is attached.
    let slot = *unsafe { ADDRESSES.get(address) }?;
    let bits = PORTS.get(slot * WORDS_PER_SLOT + u32::from(port / 64))?;
    (bits >> (port % 64) & 1 == 1).then_some(slot)
}

/// Writes the low 48 bits of the time over the destination MAC, which has done its job. Unlike XDP
/// metadata, this works with every driver, and costs the worker no further cache line.
#[inline(always)]
fn stamp(context: &XdpContext) {
    // SAFETY: a helper without arguments.
    let [low @ .., _, _] = unsafe { bpf_ktime_get_ns() }.to_le_bytes();
    let start = context.data();
    if start + low.len() <= context.data_end() {
        // SAFETY: the octets lie in the frame.
        unsafe { (start as *mut [u8; 6]).write(low) };
    }
}

#[inline(always)]
fn read<T: Copy>(context: &XdpContext, offset: usize) -> Option<T> {
    let start = context.data() + offset;
    if start + size_of::<T>() > context.data_end() {
        return None;
    }
    // SAFETY: the octets lie in the frame, and `T` is only ever made of integers.
    Some(unsafe { (start as *const T).read_unaligned() })
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    // The verifier refuses a program that could come here.
    loop {}
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";
