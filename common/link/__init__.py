"""All gRPC plumbing, and the way to the peer: transport, admission, authentication, and a channel for each block."""
