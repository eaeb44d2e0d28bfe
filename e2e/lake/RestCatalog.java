import jakarta.servlet.ServletException;
import jakarta.servlet.http.HttpServletRequest;
import jakarta.servlet.http.HttpServletResponse;
import java.io.IOException;
import java.net.InetSocketAddress;
import java.util.Map;
import org.apache.hadoop.conf.Configuration;
import org.apache.iceberg.jdbc.JdbcCatalog;
import org.apache.iceberg.rest.RESTCatalogAdapter;
import org.apache.iceberg.rest.RESTCatalogServlet;
import org.eclipse.jetty.server.Server;
import org.eclipse.jetty.servlet.ServletContextHandler;
import org.eclipse.jetty.servlet.ServletHolder;

/** Runs Iceberg's own REST catalog on loopback until it is killed. Arguments: a folder, a port, a token. */
public class RestCatalog {
    public static void main(String[] arguments) throws Exception {
        JdbcCatalog catalog = new JdbcCatalog();
        catalog.setConf(new Configuration());
        catalog.initialize("rest", Map.of("uri", "jdbc:sqlite:catalog.db", "warehouse", arguments[0]));

        // The servlet gives out tokens, but never asks for one.
        RESTCatalogServlet servlet = new RESTCatalogServlet(new RESTCatalogAdapter(catalog)) {
            @Override
            protected void service(HttpServletRequest request, HttpServletResponse response)
                    throws ServletException, IOException {
                if (request.getRequestURI().equals("/v1/oauth/tokens")
                        || ("Bearer " + arguments[2]).equals(request.getHeader("Authorization"))) {
                    super.service(request, response);
                } else {
                    response.setStatus(401);
                }
            }
        };
        ServletContextHandler context = new ServletContextHandler();
        context.addServlet(new ServletHolder(servlet), "/*");
        Server server = new Server(new InetSocketAddress("127.0.0.1", Integer.parseInt(arguments[1])));
        server.setHandler(context);
        server.start();
        server.join();
    }
}
