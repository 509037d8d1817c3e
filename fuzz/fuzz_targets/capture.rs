#![no_main]

nbgw_fuzz::target!(capture);
