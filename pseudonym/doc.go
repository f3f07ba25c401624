// Package pseudonym is V2VAuth: both the vehicle's end, which seals and verifies
// messages, and the authority's, which issues credentials, traces and revokes.
// It does no I/O, reads no clock and starts no goroutine. docs/protocol.md gives
// every byte, and docs/security.md what each profile withstands.
//
// An [Issuer] gives each [Vehicle] one [Identity], and one [Credential] per
// period. From a Credential the vehicle prepares [Keys], which seal its messages
// and let a [Verifier] check everyone else's against a [Blacklist].
//
// The protocol has two versions, and a fleet keeps one for life. [Params.Threshold]
// selects it.
package pseudonym
