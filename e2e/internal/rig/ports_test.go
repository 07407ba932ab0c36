package rig

import (
	"net"
	"os/exec"
	"testing"
)

func TestAFreePortCanBeUsedWhileProcessesStart(t *testing.T) {
	port, started := FreePorts(1), make(chan error, 1)
	go func() {
		var err error
		for i := 0; i < 100 && err == nil; i++ {
			err = exec.Command("true").Run()
		}
		started <- err
	}()
	for len(started) == 0 {
		if !isFree(port) { // a child may still have the last round's listener
			continue
		}
		l, err := net.Listen("tcp", Loopback(port))
		if err != nil {
			t.Fatal(err)
		}
		if isFree(port) {
			t.Fatal("a port with a listener counts as free")
		}
		_ = l.Close()
	}
	if err := <-started; err != nil {
		t.Fatal(err)
	}
}
