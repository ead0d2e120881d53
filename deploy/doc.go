// Package deploy has the files that put mailboxd on a machine, and their tests.
// It has no code. See docs/deployment.md.
package deploy
