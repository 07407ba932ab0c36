package rig

import (
	"errors"
	"os"
	"strconv"
	"sync/atomic"
	"syscall"
)

var portsUsed atomic.Int64

// FreePorts returns the first of n free ports. They lie below the range that
// the kernel hands out, so a port stays free while its node is down.
func FreePorts(n int) int {
	const lowest, count = 12_000, 20_000
	for {
		first := lowest + (os.Getpid()*997+int(portsUsed.Add(int64(n)))-n)%count
		free := true
		for port := first; port < first+n && free; port++ {
			free = isFree(port)
		}
		if free {
			return first
		}
	}
}

// isFree binds a port without listening. A child that is forked meanwhile holds the socket
// until it runs its program, and a listening one would keep the port from its next user.
func isFree(port int) bool {
	fd, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM, 0)
	if err != nil {
		return false
	}
	syscall.CloseOnExec(fd)
	return errors.Join(
		syscall.SetsockoptInt(fd, syscall.SOL_SOCKET, syscall.SO_REUSEADDR, 1),
		syscall.Bind(fd, &syscall.SockaddrInet4{Port: port, Addr: [4]byte{127, 0, 0, 1}}),
		syscall.Close(fd),
	) == nil
}

// FreeAddr returns a free address on loopback.
func FreeAddr() string { return Loopback(FreePorts(1)) }

// Loopback returns the address of a local port.
func Loopback(port int) string { return "127.0.0.1:" + strconv.Itoa(port) }
