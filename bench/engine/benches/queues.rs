//! The queue between threads, beside crossbeam's: the time of a message from one thread to another.

use std::hint::{black_box, spin_loop};
use std::time::Instant;

const CAPACITY: usize = 4096;
const MESSAGES: u32 = 2_000_000;
const ROUNDS: usize = 9;

/// About the size of a command.
type Message = [u64; 8];

/// Nanoseconds a message, while one thread pushes and another pops as fast as they can.
fn time(
    mut push: impl FnMut(Message) -> bool + Send,
    mut pop: impl FnMut() -> Option<Message>,
) -> f64 {
    let start = Instant::now();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            for number in 0..MESSAGES {
                while !push([number.into(); _]) {
                    spin_loop();
                }
            }
        });
        for _ in 0..MESSAGES {
            while black_box(pop()).is_none() {
                spin_loop();
            }
        }
    });
    start.elapsed().as_secs_f64() * 1e9 / f64::from(MESSAGES)
}

fn round() -> [f64; 3] {
    let (mut producer, mut consumer) = rtrb::RingBuffer::new(CAPACITY);
    let queue = crossbeam_queue::ArrayQueue::new(CAPACITY);
    let (sender, receiver) = crossbeam_channel::bounded(CAPACITY);
    [
        time(|message| producer.push(message).is_ok(), || consumer.pop().ok()),
        time(|message| queue.push(message).is_ok(), || queue.pop()),
        time(|message| sender.try_send(message).is_ok(), || receiver.try_recv().ok()),
    ]
}

fn main() {
    let rounds: Vec<[f64; 3]> = (0..ROUNDS).map(|_| round()).collect();
    for (at, name) in ["rtrb", "crossbeam ArrayQueue", "crossbeam channel"].iter().enumerate() {
        let mut times: Vec<f64> = rounds.iter().map(|round| round[at]).collect();
        times.sort_by(f64::total_cmp);
        let (least, median, most) = (times[0], times[ROUNDS / 2], times[ROUNDS - 1]);
        println!("{name}: {median:.1} ns a message ({least:.1} to {most:.1})");
    }
}
