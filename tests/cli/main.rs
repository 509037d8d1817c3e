//! The `nbgw` binary as its users meet it: its commands, its API, its examples and its manual.

mod alerts;
mod api;
mod bearer;
mod bench;
mod capture;
mod commands;
mod doctor;
mod guest;
mod h248;
mod inspect;
mod layers;
mod links;
mod manual;
mod mgcp;
mod pages;
mod process;
mod quality;
mod replay;
mod safety;
mod service;
mod speech;
mod survival;
mod top;
mod transcoding;
mod workers;
