// Command apiserver stands in for Kubernetes' in the tests. It serves the files under
// /api to whoever has the token there.
package main

import (
	"log"
	"net/http"
	"os"
)

func main() {
	token, err := os.ReadFile("/api/account/token")
	if err != nil {
		log.Fatal(err)
	}
	log.Fatal(http.ListenAndServeTLS(":6443", "/api/account/ca.crt", "/api/key", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodGet || r.Header.Get("Authorization") != "Bearer "+string(token) {
			w.WriteHeader(http.StatusForbidden)
			return
		}
		http.FileServer(http.Dir("/api")).ServeHTTP(w, r)
	})))
}
