//! The keywords of RFC 3525 B.2, each in its long and its compact form.

use serde::Deserialize;

/// Which form of the tokens a message is written in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Style {
    #[default]
    Long,
    Compact,
}

macro_rules! tokens {
    ($($long:ident $compact:literal)*) => {
        /// Each is named as its long form is spelled.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Token { $($long,)* }

        impl Token {
            pub const ALL: &[Self] = &[$(Self::$long,)*];

            pub const fn spelled(self, style: Style) -> &'static str {
                match (self, style) {
                    $((Self::$long, Style::Long) => stringify!($long),
                    (Self::$long, Style::Compact) => $compact,)*
                }
            }
        }
    };
}

tokens! {
    Add "A"  Audit "AT"  AuditCapability "AC"  AuditValue "AV"  Authentication "AU"
    Bothway "BW"  Buffer "BF"  Context "C"  ContextAudit "CA"  Delay "DL"  DigitMap "DM"
    Disconnected "DC"  Duration "DR"  Embed "EM"  Emergency "EG"  Error "ER"  EventBuffer "EB"
    Events "E"  Failover "FL"  Forced "FO"  Graceful "GR"  HandOff "HO"  ImmAckRequired "IA"
    Inactive "IN"  InService "IV"  Isolate "IS"  KeepActive "KA"  Local "L"  LocalControl "O"
    Loopback "LB"  Media "M"  Method "MT"  MgcIdToTry "MG"  Mode "MO"  Modem "MD"  Modify "MF"
    Move "MV"  Mux "MX"  Notify "N"  NotifyCompletion "NC"  ObservedEvents "OE"  Oneway "OW"
    OutOfService "OS"  Packages "PG"  Pending "PN"  Priority "PR"  Profile "PF"  Reason "RE"
    ReceiveOnly "RC"  Remote "R"  Reply "P"  ReservedGroup "RG"  ReservedValue "RV"  Restart "RS"
    SendOnly "SO"  SendReceive "SR"  ServiceChange "SC"  ServiceChangeAddress "AD"  Services "SV"
    ServiceStates "SI"  SignalList "SL"  Signals "SG"  SignalType "SY"  Statistics "SA"
    Stream "ST"  Subtract "S"  TerminationState "TS"  Topology "TP"  Transaction "T"
    TransactionResponseAck "K"  Version "V"
}

impl Token {
    pub fn matches(self, word: &str) -> bool {
        word.eq_ignore_ascii_case(self.spelled(Style::Compact))
            || word.eq_ignore_ascii_case(self.spelled(Style::Long))
    }

    pub fn of(word: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|token| token.matches(word))
    }
}
