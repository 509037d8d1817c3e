//! Every reason for dropping something, declared once. Counters, metrics and docs derive from it.

macro_rules! drop_reasons {
    ($($variant:ident = $name:literal: $meaning:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum DropReason {
            $(#[doc = $meaning] $variant,)*
        }

        impl DropReason {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// The name in metrics and JSON.
            pub const fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            pub const fn meaning(self) -> &'static str {
                match self { $(Self::$variant => $meaning,)* }
            }
        }
    };
}

drop_reasons! {
    // Packet I/O
    IpMalformed = "ip_malformed": "The IP or UDP header is cut short or contradicts itself.",
    BadChecksum = "bad_checksum": "The IP or UDP checksum is wrong.",
    NicOverrun = "nic_overrun": "The NIC had no room for a packet, which may have been the host's.",
    RedirectFailed = "redirect_failed": "The kernel did not deliver a packet that XDP had redirected.",
    RxRingFull = "rx_ring_full": "The kernel had no room to hand a packet to the worker.",
    TxRingFull = "tx_ring_full": "There was no room to queue a packet for sending.",
    SendFailed = "send_failed": "The kernel refused to send a packet.",
    TransferFull = "handover_full": "The queue to the worker that owns the call was full.",
    ControlFull = "control_full": "The queue to the control thread was full.",

    // RTP and multiplexing
    UnknownPort = "unknown_port": "No call or circuit has this port.",
    WrongSource = "wrong_source": "The source address or port is not the peer's.",
    NoRemote = "no_remote": "The peer's address is not known yet.",
    NotConnected = "not_connected": "The termination has nowhere to send what it receives.",
    TooLong = "too_long": "The packet would not fit the MTU.",
    RtpMalformed = "rtp_malformed": "The packet is not RTP version 2, or is cut short.",
    RtcpMalformed = "rtcp_malformed": "The packet is not a valid RTCP packet.",
    RtcpRate = "rtcp_rate": "The peer sends more than ten RTCP packets a second.",
    PayloadType = "payload_type": "The payload type is not the agreed one and cannot be relayed.",
    Duplicate = "duplicate": "This sequence number has already arrived.",
    SequenceJump = "sequence_jump": "The sequence number is far from the stream's.",
    OtherSource = "other_source": "The peer sends two SSRCs at once, and the other is being followed.",
    MuxMalformed = "mux_malformed": "A multiplex entry is empty or runs past the packet's end.",
    UnknownMuxId = "unknown_mux_id": "No call that offered multiplexing has this Mux ID.",
    WrongSourceId = "wrong_source_id": "The Source ID is not the peer's.",

    // Nb UP and Iu UP
    UpMalformed = "up_malformed": "The UP PDU is cut short, or of an unknown type.",
    UpHeaderCrc = "up_header_crc": "The UP header CRC is wrong.",
    UpPayloadCrc = "up_payload_crc": "The UP payload CRC is wrong, and the frame may not go on.",
    UpBadFrame = "up_bad_frame": "The frame is marked bad, and erroneous SDUs are not delivered.",
    UpNotInitialised = "up_not_initialised": "Data came before the Initialisation was complete.",
    UpUnknownRfci = "up_unknown_rfci": "The Initialisation has no RFCI for this frame.",
    UpUnexpected = "up_unexpected": "A UP control frame answers nothing that was asked.",

    // Speech
    PayloadFormat = "payload_format": "The payload does not fit the codec, packing or mode set that was agreed.",
    ModeNotAllowed = "mode_not_allowed": "The frame's mode is not among those of the termination that would send it.",
    OutOfSequence = "out_of_sequence": "A later frame has already been passed on.",

    // Jitter buffers
    Late = "late": "It arrived after its time to be played out, or to be sent ahead of a UP control frame.",
    Early = "early": "It arrived too far ahead of its time for the jitter buffer.",

    // Circuit-switched data
    DataMalformed = "data_malformed": "A data SDU has the wrong size, or an A-TRAU or V.110 frame is faulty.",
    DataNoSync = "data_no_sync": "The time of an A-TRAU or V.110 frame has passed with sync lost.",
    DataOverflow = "data_overflow": "RLP frames come faster than the 64 kbit/s side takes them.",

    // Transcoding
    CodecOverload = "codec_overload": "The codec thread was more than 200 ms behind with the frame.",

    // Pseudowires
    PwMalformed = "pw_malformed": "The pseudowire packet has a bad header or the wrong size.",
    PwUnsupported = "pw_unsupported": "The control word marks signalling, a fragment or a reserved use.",
}

impl DropReason {
    /// Whether it shows that the two ends disagree, so that the next packet will fare no better.
    pub(crate) const fn is_unusable(self) -> bool {
        use DropReason::*;
        matches!(self, WrongSource | WrongSourceId | TooLong | RtpMalformed | PayloadType)
            || matches!(self, UpMalformed | UpHeaderCrc | UpPayloadCrc | UpNotInitialised)
            || matches!(self, UpUnknownRfci | PayloadFormat | ModeNotAllowed | DataMalformed)
    }
}
